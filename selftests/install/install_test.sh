#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Install as a user would, from the packages and from a clone, and use the result far
# from the checkout. It runs in the VM, each way on a throw-away overlay of the root.
# shellcheck disable=SC2317 # the cases are called by name
set -u

checkout=$(cd "$(dirname "$0")/../.." && pwd)
prepared=$checkout/build/install
version=$(cat "$checkout/VERSION")
use_cases=(modprobe_gives_the_group_a_device filemon_reports_a_new_file
	example_runs_as_c example_runs_as_cxx channel_user_needs_no_libbpf
	manual_and_completion_are_installed)
packages_cases=(packages_install dkms_builds_btf_for_a_kernel_that_is_not_running
	"${use_cases[@]}" python_example_runs installed_selftests_run_under_the_kernels_runner
	purge_leaves_nothing)
clone_cases=(clone_installs "${use_cases[@]}" uninstall_leaves_nothing)

packages_install() {
	# DKMS has compiled the package's source already: it need only install the result.
	touch /etc/dkms/no-autoinstall
	dpkg -i "$checkout"/build/deb/*.deb
	rm -rf /var/lib/dkms/karena
	cp -a "$prepared/dkms/karena" /var/lib/dkms
	ln -sfn "/usr/src/karena-$version" "/var/lib/dkms/karena/$version/source"
	dkms install "karena/$version"
}

dkms_builds_btf_for_a_kernel_that_is_not_running() {
	local other

	other=$("$checkout/scripts/kernel-release" newest)
	[ "$other" != "$(uname -r)" ]
	dkms install "karena/$version" -k "$other"
	xz -dcf "$(modinfo -k "$other" -n karena)" >other.ko
	readelf -SW other.ko | grep ' \.BTF '
}

clone_installs() {
	make -C "$prepared/clone" install
}

modprobe_gives_the_group_a_device() {
	SYSTEMD_IGNORE_CHROOT=1 /usr/lib/systemd/systemd-udevd --daemon
	modprobe karena
	SYSTEMD_IGNORE_CHROOT=1 udevadm trigger --settle /dev/karena
	SYSTEMD_IGNORE_CHROOT=1 udevadm control --exit
	[ -e /sys/kernel/btf/karena ]
	[ "$(stat -c '%G %a' /dev/karena)" = 'karena 660' ]
	setpriv --reuid nobody --regid nogroup --groups karena karena list
	if setpriv --reuid nobody --regid nogroup --clear-groups karena list; then false; fi
}

filemon_reports_a_new_file() {
	local monitor

	karena-filemon --json --duration 15 >events 2>errors &
	monitor=$!
	until grep -q ready errors; do
		kill -0 $monitor
		sleep 1
	done
	touch made-while-watched
	wait $monitor
	grep made-while-watched events
}

# run_example NAME COMPILER: with only the installed files, as the tutorial has it.
run_example() {
	cp "$(pkg-config --variable=prefix libkarena)"/share/doc/karena/examples/* .
	CC="$* -Wall -Werror" sh build.sh
	ldd minimal | grep libkarena.so
	timeout 120 ./minimal | grep 'created karena-minimal-'
}

example_runs_as_c() { run_example cc; }
example_runs_as_cxx() { run_example c++; }

python_example_runs() {
	python3 /usr/share/doc/karena/examples/tour.py | grep -x '{22: 1, 443: 2}'
}

channel_user_needs_no_libbpf() {
	local how

	for how in '' --static; do
		# shellcheck disable=SC2046,SC2086
		cc $how -o channel_user "$checkout/selftests/install/channel_user.c" \
			$(pkg-config $how --cflags --libs libkarena)
		if ldd channel_user | grep libbpf; then false; fi
		./channel_user
	done
}

manual_and_completion_are_installed() {
	local share

	share=$(pkg-config --variable=prefix libkarena)/share
	grep -x "ExecStart=$(command -v karena-filemon) .*" \
		"${share%/share}/lib/systemd/system/karena-filemon.service"
	if find /etc/systemd -name 'karena*' 2>/dev/null | grep .; then false; fi
	zgrep -i '^\.TH' "$share"/man/man?/karena.*
	bash -c ". $share/bash-completion/completions/karena && complete -p karena"
}

installed_selftests_run_under_the_kernels_runner() {
	cp -r "$checkout/build/kselftest" .
	chmod 666 /dev/karena
	kselftest/run_kselftest.sh --test karena:module_test.sh | tee results
	grep -x 'ok 1 selftests: karena: module_test.sh' results
}

nothing_is_left() {
	if modinfo karena; then false; fi
	# Some of the directories may be missing, which must not hide what the others have.
	if { find /usr/local/{bin,include,lib,share} /usr/{bin,include,src} \
		/usr/lib/{udev,sysusers.d,systemd,*-linux-gnu} /usr/share/{doc,man,bash-completion} \
		/lib/modules/*/updates -maxdepth 3 -name '*karena*' \
		! -path "$("$checkout/scripts/arm64-root" --dir)" \
		! -path "$("$checkout/scripts/go-root" --dir)" 2>/dev/null || true; } | grep .; then
		false
	fi
}

purge_leaves_nothing() {
	rmmod karena
	dpkg --purge karena-dkms karena-tools python3-karena libkarena-dev libkarena0
	nothing_is_left
}

uninstall_leaves_nothing() {
	rmmod karena
	make -C "$prepared/clone" uninstall
	nothing_is_left
}

make_root() {
	local dir

	mkdir -p "$1"/{upper,work,root}
	mount -t overlay -o "lowerdir=/,upperdir=$1/upper,workdir=$1/work" overlay "$1/root"
	for dir in dev proc sys run; do
		mount --rbind "/$dir" "$1/root/$dir"
	done
	mount -t tmpfs tmp "$1/root/tmp"
	mkdir -p "$1/root$checkout"
	mount --rbind "$checkout" "$1/root$checkout"
}

if [ "${1:-}" = --case ]; then
	set -ex -o pipefail
	cd /tmp
	"$2"
	exit
fi

# shellcheck disable=SC1091 # the kernel's
. "${KERNEL_TOOLS:-/usr/local/share/kernel-tools}/tools/testing/selftests/kselftest/ktap_helpers.sh"
ktap_print_header
ktap_set_plan $((${#packages_cases[@]} + ${#clone_cases[@]}))
modprobe overlay

for way in packages clone; do
	declare -n cases=${way}_cases
	make_root "/tmp/$way"
	for name in "${cases[@]}"; do
		if env -i HOME=/tmp PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin \
			chroot "/tmp/$way/root" "$checkout/selftests/install/install_test.sh" \
			--case "$name" >/tmp/case.log 2>&1; then
			ktap_test_pass "$way.$name"
		else
			tail -n 40 /tmp/case.log | sed 's/^/# /'
			ktap_test_fail "$way.$name"
		fi
	done
done
ktap_finished
