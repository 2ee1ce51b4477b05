# SPDX-License-Identifier: GPL-2.0
#
# Read after a released commit's rules, in its tree: link its programs in the forms that the
# Makefile describes. Each goal makes the directory of its name, beside $(O).

.DEFAULT_GOAL :=
vm := $(firstword $(wildcard selftests/vm) selftests)
names := $(if $(T),$(T:_test=),*)
sources_in = $(filter-out %.bpf.c,$(wildcard $(1)/*.c))

# karena-NAME is in tools/NAME or samples/NAME.
command_dirs := $(foreach command,$(notdir $(COMMANDS)), \
	$(wildcard $(addsuffix /$(command:karena-%=%),tools samples)))
command_of = $(patsubst karena-karena,karena,karena-$(notdir $(1)))
scripts := $(wildcard $(names:%=$(vm)/%_test.sh))
tests := $(wildcard $(names:%=$(vm)/%_test.c)) $(if $(scripts),$(wildcard $(vm)/helpers/*.c))

test_lib := $(call objects,$(wildcard $(vm)/lib/*.c))
$(call objects,$(tests)) $(test_lib): USER_FLAGS += -Iselftests/include -isystem $(KSELFTEST) \
	-I$(vm) -I$(O)/skel/$(vm)/progs
$(call objects,$(tests)) $(test_lib): | $(EXAMPLE_SKELETONS) \
	$(call skeletons,$(wildcard $(vm)/progs/*.bpf.c))
$(call objects,peer/peer.c): | $(call skeletons,$(wildcard peer/*.bpf.c))

static_library := $(LIBKARENA)
dynamic_library := $(O)/lib/libkarena.so
own-libbpf_library := $(dynamic_library)
own-libbpf_first := -l:libbpf.a -lelf -lz -lzstd
rebuilt_library := $(TODAYS_LIBRARY)
form_dir = $(dir $(O))$(1)

# $(call program,FORM,PATH,OBJECTS)
define program
$(1): $(call form_dir,$(1))/$(2)
$(call form_dir,$(1))/$(2): $(3) $($(1)_library)
	$$(call step,LINK) $(CC) -o $$@ $$^ -Wl,--as-needed $($(1)_first) $(PKG_LIBS) -lm -pthread
endef

$(foreach form,$(MAKECMDGOALS), \
	$(eval $(call program,$(form),bin/peer,$(call objects,peer/peer.c))) \
	$(foreach dir,$(command_dirs),$(eval $(call program,$(form),bin/$(call command_of,$(dir)), \
		$(call objects,$(call sources_in,$(dir))) $(shared_objs)))))

with_selftests := $(filter-out own-libbpf,$(MAKECMDGOALS))
$(foreach form,$(with_selftests),$(foreach source,$(tests), \
	$(eval $(call program,$(form),selftests/$(notdir $(source:.c=)), \
		$(call objects,$(source)) $(test_lib)))))

# What that commit's selftests/Makefile puts beside the tests.
-include tools/go/rules.mk
beside := $(wildcard $(vm)/*_test.sh) selftests/lib $(KSELFTEST)/kselftest/ktap_helpers.sh
beside += $(patsubst %.c,$(O)/obj/%.o,$(wildcard samples/noloader/noloader.bpf.c))
beside += $(if $(filter %/go_test.sh,$(scripts)),$(O)/selftests/go)

.PHONY: $(MAKECMDGOALS)
$(with_selftests): $(beside) $(or $(TODAYS_LIBRARY),$(LIBKARENA))
	$(Q)mkdir -p $(call form_dir,$@)/selftests
	$(Q)ln -sf $(abspath $(beside)) $(call form_dir,$@)/selftests
	$(Q)$(CC) -shared -Wl,-u,karena_heap__open,-u,karena_epoch__register \
		-o $(call form_dir,$@)/selftests/plugin.so $(or $(TODAYS_LIBRARY),$(LIBKARENA)) \
		-Wl,--as-needed $(PKG_LIBS) -pthread
