# SPDX-License-Identifier: GPL-2.0
obj-m := karena.o
karena-sources := $(wildcard $(addprefix $(src)/,kmod/*.c kmod/*/*.c core/*/*.c))
karena-y := $(patsubst $(src)/%.c,%.o,$(sort $(karena-sources)))

ccflags-y := -I$(src) -I$(src)/include/uapi

# $(call karena-probe,HEADER,NAME,MACRO): define MACRO, for kmod/compat.h, if HEADER declares NAME.
karena-probe = $(shell echo 'typeof($(2)) *probe;' | $(CC) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	$(KBUILD_CPPFLAGS) $(KBUILD_CFLAGS) -DMODULE -DKBUILD_MODNAME='"karena"' -w \
	-include linux/compiler_types.h -include $(1) -fsyntax-only -x c - 2>/dev/null && echo -D$(3))

ccflags-y += $(call karena-probe,linux/hrtimer.h,hrtimer_init,KARENA_HAS_HRTIMER_INIT)
