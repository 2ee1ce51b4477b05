// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

// Package karena reads karena's channels, and works on its queues, trees and intern
// stores, for agents whose programs cilium/ebpf loads. It needs no cgo.
//
// Errors wrap the system's, so errors.Is finds fs.ErrNotExist, fs.ErrExist,
// fs.ErrPermission or a syscall.Errno. Documentation/go.rst has a guide.
package karena

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrNoModule says that the karena module is not loaded, or its device is missing.
var ErrNoModule = errors.New("the karena module is not available")

// A Handle is the number by which BPF programs name a channel, a heap or a structure.
// It holds no reference to that.
type Handle uint64

// CreateOptions are what new channels and heaps have in common.
type CreateOptions struct {
	// Exclusive refuses one that exists, with fs.ErrExist.
	Exclusive bool
	// Persist keeps it until it is removed, and not only until its last user closes it.
	Persist bool
	// Mode has read and write bits, as for a file. The default is 0600.
	Mode fs.FileMode
	// Group is by default the creator's.
	Group *uint32
}

// explained is an errno with words that name its cause.
type explained struct {
	errno error
	words string
}

func (e *explained) Error() string { return e.words }
func (e *explained) Unwrap() error { return e.errno }

func explain(errno error, format string, args ...any) error {
	return &explained{errno, fmt.Sprintf(format, args...)}
}

// causes gives the words for some errnos.
type causes map[unix.Errno]string

func (c causes) of(err error) error {
	if errno, bare := err.(unix.Errno); bare && c[errno] != "" {
		return &explained{errno, c[errno]}
	}
	return err
}

var objectCauses = causes{
	unix.ENOENT: `there is none of that name; "karena list" shows what there is`,
	unix.EEXIST: "the name is taken",
	unix.EACCES: "its owner, group and mode do not allow it",
	unix.EPERM:  "that takes its owner or root, and a group that the caller belongs to",
	unix.EDQUOT: "this user's limit is reached; see user_max_objects and user_max_bytes of the module",
	unix.ENOSPC: "the module has no handle left",
	unix.ENOMEM: "out of memory; make it smaller, or raise the memory cgroup's limit",
}

// failure says what could not be done, and why. It passes nil on.
func failure(err error, what, name string) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("karena: cannot %s %q: %w", what, name, objectCauses.of(err))
}

// A device is one open file of the device. It can be used from any goroutine.
type device struct{ *os.File }

func openDevice() (device, error) {
	// Not os.OpenFile, which would have the runtime poll it, and publishers wake the runtime.
	fd, err := unix.Open(devicePath, unix.O_RDWR|unix.O_CLOEXEC, 0)
	switch err {
	case nil:
	case unix.ENOENT, unix.ENODEV, unix.ENXIO:
		return device{}, fmt.Errorf(`%w: run "modprobe karena", or pass %s into this container`,
			ErrNoModule, devicePath)
	case unix.EACCES, unix.EPERM:
		return device{}, explain(err, `no right to open %s: join the group "karena"`, devicePath)
	default:
		return device{}, fmt.Errorf("open %s: %w", devicePath, err)
	}
	d := device{os.NewFile(uintptr(fd), devicePath)}
	var version versionArg
	if _, err := call(d, iocVersion, &version); err != nil || version.abi != abiVersion {
		d.Close()
		return device{}, explain(unix.EPROTO, "the module has ABI version %d, and this package %d",
			version.abi, abiVersion)
	}
	return d, nil
}

// require is the same as the method, for a caller that has no file yet.
func require(features uint64, refusal unix.Errno) error {
	if features == 0 {
		return nil
	}
	d, err := openDevice()
	if err != nil {
		return err
	}
	defer d.Close()
	return d.require(features, refusal)
}

// require fails with refusal unless the module has these features. It opens nothing, which a
// process that has dropped its rights could not.
func (d device) require(features uint64, refusal unix.Errno) error {
	var version versionArg
	if _, err := call(d, iocVersion, &version); err != nil {
		return err
	}
	// As abi.h says: the first two releases name none, and only this tells them apart.
	if version.features == 0 {
		if _, err := call(d, iocBadHandles, &badHandles{}); err == nil {
			version.features = 2*featureAbilities - 1
		}
	}
	if features&^version.features != 0 {
		return explain(refusal, "this needs a newer module than the one that is loaded: reload it")
	}
	return nil
}

// withFD keeps the file open while use runs.
func (d device) withFD(use func(fd int) error) error {
	raw, err := d.SyscallConn()
	if err != nil {
		return err
	}
	if raw.Control(func(fd uintptr) { err = use(int(fd)) }) != nil {
		return os.ErrClosed
	}
	return err
}

func (d device) ioctl(command uintptr, arg unsafe.Pointer) (result int, err error) {
	err = d.withFD(func(fd int) error {
		ret, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), command, uintptr(arg))
		if errno != 0 {
			return errno
		}
		result = int(ret)
		return nil
	})
	return result, err
}

// call sets the size that each argument begins with, and makes the ioctl.
func call[T any](d device, command uintptr, arg *T) (int, error) {
	*(*uint32)(unsafe.Pointer(arg)) = uint32(unsafe.Sizeof(*arg))
	return d.ioctl(command, unsafe.Pointer(arg))
}

// openAs opens the device, and gives the file its role.
func openAs[T any](command uintptr, arg *T) (device, error) {
	d, err := openDevice()
	if err != nil {
		return d, err
	}
	if _, err := call(d, command, arg); err != nil {
		d.Close()
		return device{}, err
	}
	return d, nil
}

func nameOf(name string) (array [nameSize]byte, err error) {
	switch {
	case name == "":
		err = explain(unix.EINVAL, "the name is empty")
	case strings.Contains(name, "\x00"):
		err = explain(unix.EINVAL, "the name has a NUL in it")
	case len(name) >= nameSize:
		err = explain(unix.ENAMETOOLONG, "the name has %d bytes; the most is %d", len(name), nameSize-1)
	default:
		copy(array[:], name)
	}
	return array, err
}

func flagIf(condition bool, flag uint32) uint32 {
	if condition {
		return flag
	}
	return 0
}

func (o *CreateOptions) attr(name string) (attr objectAttr, err error) {
	if o.Mode&^0o666 != 0 {
		return attr, explain(unix.EINVAL, "Mode %#o has more than read and write bits", uint32(o.Mode))
	}
	attr.flags = flagCreate | flagIf(o.Exclusive, flagExclusive) | flagIf(o.Persist, flagPersist)
	attr.mode = uint32(o.Mode)
	if o.Mode == 0 {
		attr.mode = 0o600
	}
	if o.Group != nil {
		attr.flags |= flagGID
		attr.gid = *o.Group
	}
	attr.name, err = nameOf(name)
	return attr, err
}

// A setting is an option beside its limit, or beside the value that an object has.
type setting struct {
	name          string
	wanted, other uint64
}

func checkLimits(settings ...setting) error {
	for _, s := range settings {
		if s.wanted > s.other {
			return explain(unix.EINVAL, "%s can be at most %d", s.name, s.other)
		}
	}
	return nil
}

func checkAgreement(settings ...setting) error {
	for _, s := range settings {
		if s.wanted != 0 && s.wanted != s.other {
			return explain(unix.EINVAL, "it exists with %s %d, not %d: leave that option out, or remove it",
				s.name, s.other, s.wanted)
		}
	}
	return nil
}

func flagSetting(name string, wanted bool, flags, flag uint32) setting {
	return setting{name, uint64(flagIf(wanted, 1)), uint64(flagIf(flags&flag != 0, 1))}
}

// An object is an open channel or heap.
type object struct {
	file device
	name string
	info objectInfo
}

func (o *object) describe() error {
	_, err := call(o.file, iocInfo, &o.info)
	return err
}

// Handle returns the number by which BPF programs name it.
func (o *object) Handle() Handle { return Handle(o.info.handle) }

func remove(kind uint32, name string) (err error) {
	arg := unlinkArg{kind: kind}
	if arg.name, err = nameOf(name); err != nil {
		return err
	}
	d, err := openAs(iocUnlink, &arg)
	if err != nil {
		return err
	}
	return d.Close()
}
