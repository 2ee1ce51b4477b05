// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

module karena

go 1.21

require (
	github.com/cilium/ebpf v0.11.0
	golang.org/x/sys v0.22.0
)
