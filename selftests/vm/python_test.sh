#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# The Python package. One interpreter runs all cases: it is slow to start under emulation.
MALLOC_PERTURB_=165 GLIBC_TUNABLES=glibc.malloc.tcache_count=0 exec python3 -B -W error lib/python_cases.py "$@"
