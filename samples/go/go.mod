// SPDX-License-Identifier: GPL-2.0

module execs

go 1.25.0

require (
	github.com/cilium/ebpf v0.22.0
	karena v0.0.0
)

// Outside the checkout, see Documentation/go.rst.
replace karena => ../../tools/go
