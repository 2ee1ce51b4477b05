#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# The Python package. One interpreter runs all cases: it is slow to start under emulation.
exec python3 -W error lib/python_cases.py "$@"
