# SPDX-License-Identifier: GPL-2.0
#
# Installation. Each installed file is named once, for install and uninstall alike.

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
DATADIR ?= $(PREFIX)/share
UDEVDIR ?= $(PREFIX)/lib/udev/rules.d
SYSUSERSDIR ?= $(PREFIX)/lib/sysusers.d
UNITDIR ?= $(PREFIX)/lib/systemd/system
MODULEDIR ?= /lib/modules/$(release)/updates
DKMSDIR ?= /usr/src/karena-$(VERSION)
INSTALL_PATH ?= $(O)/kselftest
RST2MAN ?= rst2man

man_sources := $(wildcard Documentation/man/*.rst)
# karena.rst and karena.1.rst both give karena.1; libkarena.3.rst gives libkarena.3.
man_name = $(if $(suffix $(basename $(1))),$(basename $(1)),$(basename $(1)).1)
MAN_PAGES := $(foreach page,$(notdir $(man_sources)),$(O)/man/$(call man_name,$(page)))

$(O)/man/%: Documentation/man/%.rst
	$(call step,MAN) $(RST2MAN) --halt=warning $< $@

$(O)/man/%.1: Documentation/man/%.rst
	$(call step,MAN) $(RST2MAN) --halt=warning $< $@

# They hold the directories of this run, which no time stamp shows. Those under the prefix
# are written relative to it, for pkg-config --define-prefix.
filled_in := $(addprefix $(O)/,libkarena.pc dkms.conf karena-filemon.service)
.PHONY: $(filled_in)
$(O)/libkarena.pc: tools/lib/libkarena.pc.in
$(O)/dkms.conf: packaging/dkms.conf.in
$(O)/karena-filemon.service: packaging/karena-filemon.service.in
$(filled_in):
	$(Q)mkdir -p $(@D) && rm -f $@ && sed $(foreach name,PREFIX BINDIR LIBDIR INCLUDEDIR VERSION, \
		-e 's|@$(name)@|$($(name))|g') \
		-e '/^\(lib\|include\)dir=/s|=$(PREFIX)/|=$${prefix}/|' $^ >$@

# Lists of SOURCE:DESTINATION. $(call into,DIRECTORY,FILES[,PREFIX TO DROP])
into = $(foreach file,$(2),$(file):$(1)/$(if $(3),$(file:$(3)/%=%),$(notdir $(file))))
headers = $(call into,$(INCLUDEDIR),$(wildcard $(1)/*.h $(1)/karena/*.h),$(1))

examples := samples/build.sh $(filter-out samples/filemon/% samples/go/%,$(wildcard samples/*/*))

tools_files := $(call into,$(BINDIR),$(O)/bin/karena $(O)/bin/karena-filemon) \
	$(call into,$(LIBDIR),$(LIBKARENA) $(O)/lib/libkarena.so.$(VERSION)) \
	$(call into,$(LIBDIR)/pkgconfig,$(O)/libkarena.pc) \
	$(call into,$(UNITDIR),$(O)/karena-filemon.service) \
	$(foreach dir,include/uapi tools/lib/include bpf,$(call headers,$(dir))) \
	$(call into,$(DATADIR)/doc/karena/examples,$(examples)) \
	$(foreach page,$(MAN_PAGES), \
		$(call into,$(DATADIR)/man/man$(subst .,,$(suffix $(page))),$(page))) \
	$(addsuffix :$(DATADIR)/bash-completion/completions/karena, \
		$(wildcard tools/karena/karena.bash))
device_files := $(call into,$(UDEVDIR),packaging/60-karena.rules) \
	packaging/karena.sysusers:$(SYSUSERSDIR)/karena.conf
module_files := $(call into,$(MODULEDIR),$(MODULE))
dkms_files := $(call into,$(DKMSDIR),Kbuild $(O)/dkms.conf scripts/kbuild scripts/find-btf) \
	$(call into,$(DKMSDIR),$(shell find kmod core include -name '*.[ch]'),.)

sources = $(foreach pair,$(1),$(firstword $(subst :, ,$(pair))))
destinations = $(foreach pair,$(1),$(lastword $(subst :, ,$(pair))))

define copy
$(Q)umask 022; for pair in $(1); do \
	to="$(DESTDIR)$${pair#*:}"; \
	printf '  %-8s%s\n' INSTALL "$$to"; \
	case $${pair#*:} in $(BINDIR)/*) mode=755 ;; *) mode=644 ;; esac; \
	install -D -m $$mode "$${pair%%:*}" "$$to" || exit; \
done
endef

# What tells the running system of new files. A staged installation leaves it to the package.
on_system = $(if $(DESTDIR),@:,$(Q)[ "$$(id -u)" != 0 ] || { PATH=$$PATH:/usr/sbin:/sbin; $(1); })

.PHONY: install install-tools install-device install-module install-dkms install-selftests \
	uninstall deb wheel

install: install-module install-tools

install-tools: $(call sources,$(tools_files))
	$(call copy,$(tools_files))
	$(Q)ln -sf libkarena.so.$(VERSION) "$(DESTDIR)$(LIBDIR)/$(SONAME)"
	$(Q)ln -sf $(SONAME) "$(DESTDIR)$(LIBDIR)/libkarena.so"
	$(call on_system,ldconfig)

install-device:
	$(call copy,$(device_files))
	$(call on_system,systemd-sysusers $(SYSUSERSDIR)/karena.conf || groupadd -fr karena)
	$(call on_system,udevadm control --reload 2>/dev/null || true)

install-module: $(MODULE) install-device
	$(call copy,$(module_files))
	$(Q)strip --strip-debug "$(DESTDIR)$(MODULEDIR)/karena.ko"
	$(call on_system,depmod $(release))

install-dkms: $(O)/dkms.conf install-device
	$(call copy,$(dkms_files))
	$(call on_system,dkms install karena/$(VERSION) -k $(release))

# The group stays: files may belong to it.
uninstall:
	$(call on_system,[ ! -d /var/lib/dkms/karena/$(VERSION) ] || \
		dkms remove karena/$(VERSION) --all)
	$(Q)for file in $(LIBDIR)/$(SONAME) $(LIBDIR)/libkarena.so \
		$(call destinations,$(tools_files) $(device_files) $(module_files) $(dkms_files)); \
		do rm -f "$(DESTDIR)$$file" || exit; done
	$(Q)for dir in $(INCLUDEDIR)/karena $(DATADIR)/doc/karena $(DKMSDIR); do \
		[ ! -d "$(DESTDIR)$$dir" ] || find "$(DESTDIR)$$dir" -type d -empty -delete; done
	$(call on_system,ldconfig; [ ! -d /lib/modules/$(release) ] || depmod $(release))

# The layout that the kernel's "make kselftest-install" makes.
install-selftests: selftests
	+$(Q)$(MAKE) -C selftests/vm install INSTALL_PATH=$(abspath $(INSTALL_PATH))/karena
	$(Q)cp -r $(KSELFTEST)/run_kselftest.sh $(KSELFTEST)/kselftest $(INSTALL_PATH)
	+$(Q)$(MAKE) -s -C selftests/vm emit_tests COLLECTION=karena \
		>$(INSTALL_PATH)/kselftest-list.txt

# From a copy, since setuptools builds in place.
wheel:
	$(Q)rm -rf $(O)/wheel && mkdir -p $(O)/wheel && cp -rL tools/python $(O)/wheel/source
	$(Q)python3 -m build --wheel --no-isolation --outdir $(O)/wheel $(O)/wheel/source >/dev/null
	$(Q)rm -rf $(O)/wheel/source && ls $(O)/wheel/*.whl

deb:
	$(Q)scripts/build-debs $(O)/deb
