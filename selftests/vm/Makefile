# SPDX-License-Identifier: GPL-2.0
#
# The kselftests, which run in a kernel that has the module. Each NAME_test.c is
# a program and each NAME_test.sh a script; T=NAME builds only that one.

include ../../scripts/common.mk

OUTPUT := $(O)/selftests
names := $(if $(T),$(T:_test=),*)

TEST_GEN_PROGS := $(basename $(wildcard $(names:=_test.c)))
TEST_PROGS := $(wildcard $(names:=_test.sh))
# Programs that the scripts run; they are not tests themselves.
TEST_GEN_PROGS_EXTENDED := $(notdir $(basename $(wildcard helpers/*.c)))
# The library as a plug-in would hold it, for a test to load and unload.
TEST_GEN_FILES := plugin.so
TEST_GEN_FILES += $(if $(filter manual_test.sh,$(TEST_PROGS)),manual)
TEST_FILES := ../lib
TEST_GEN_FILES += $(if $(filter fleet_test.sh go_test.sh,$(TEST_PROGS)),go)

OVERRIDE_TARGETS := 1
include $(KSELFTEST)/lib.mk
include ../../tools/go/rules.mk
include manual/rules.mk

shared_objs := $(call objects,$(wildcard lib/*.c))
test_objs := $(call objects,$(wildcard *_test.c helpers/*.c)) $(shared_objs)

$(test_objs): USER_FLAGS += -I../include -isystem $(KSELFTEST) -I. -I$(O)/skel/selftests/vm/progs
$(test_objs): | $(call skeletons,$(wildcard progs/*.bpf.c)) $(EXAMPLE_SKELETONS)

$(O)/include/ioctl_commands.h: $(wildcard $(top)/include/uapi/karena/*.h)
	$(call step,GEN) sed -n 's/^#define \(KARENA_IOC_[A-Z_]*\) .*/{ "\1", \1 },/p' $^ >$@

$(call objects,ioctl_fuzz_test.c): USER_FLAGS += -iquote $(O)/include
$(call objects,ioctl_fuzz_test.c): $(O)/include/ioctl_commands.h

$(TEST_GEN_PROGS): $(OUTPUT)/%: $(O)/obj/selftests/vm/%.o $(shared_objs) $(LIBKARENA)
	$(link)

$(TEST_GEN_PROGS_EXTENDED): $(OUTPUT)/%: $(O)/obj/selftests/vm/helpers/%.o $(shared_objs) $(LIBKARENA)
	$(link)

$(OUTPUT)/plugin.so: private LDFLAGS += -shared -Wl,-u,karena_heap__open,-u,karena_epoch__register
$(OUTPUT)/plugin.so: $(LIBKARENA)
	$(link)

# Scripts run beside the programs and ktap_helpers.sh, here as when installed.
TEST_FILES += $(KSELFTEST)/kselftest/ktap_helpers.sh
TEST_FILES += $(O)/obj/samples/noloader/noloader.bpf.o

.PHONY: links
all: links
links:
	$(Q)mkdir -p $(OUTPUT) && ln -sf $(abspath $(TEST_PROGS) $(TEST_FILES)) $(OUTPUT)
	@# A link would lead out of an arm64 guest's root.
	$(Q)cp --remove-destination $(KSELFTEST)/kselftest/ktap_helpers.sh $(OUTPUT)
