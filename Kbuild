# SPDX-License-Identifier: GPL-2.0
obj-m := karena.o
karena-y := $(patsubst $(src)/%.c,%.o,$(sort $(wildcard $(src)/kmod/*.c $(src)/core/*.c)))

ccflags-y := -I$(src) -I$(src)/include/uapi
