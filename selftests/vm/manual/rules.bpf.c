// SPDX-License-Identifier: GPL-2.0
#include "epoch-program.h"
