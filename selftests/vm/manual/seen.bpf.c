// SPDX-License-Identifier: GPL-2.0
#include "intern-program.h"
