# SPDX-License-Identifier: GPL-2.0
#
# Read after the released commit's rules: compile the programs in DIRECTORIES, and link none.

program_objects := $(call objects,$(wildcard $(addsuffix /*.c,$(DIRECTORIES) tools/common)))

.PHONY: objects
objects: $(program_objects)
$(program_objects): | $(EXAMPLE_SKELETONS)
