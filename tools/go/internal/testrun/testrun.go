// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

// Package testrun runs raw tracepoint programs for the tests and the benchmark.
// cilium/ebpf 0.11 cannot, since it always asks for a repeat count.
package testrun

import (
	"runtime"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Run runs the program once, on the caller's CPU, and returns its result.
func Run(program *ebpf.Program, args ...uint64) (uint32, error) {
	attr := struct {
		fd, result uint32
		_          [32]byte
		size, _    uint32
		args       *uint64
	}{fd: uint32(program.FD()), size: uint32(8 * len(args)), args: &args[0]}
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_TEST_RUN, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr))
	runtime.KeepAlive(program)
	if errno != 0 {
		return 0, errno
	}
	return attr.result, nil
}
