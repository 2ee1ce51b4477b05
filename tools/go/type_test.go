// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"encoding/binary"
	"io/fs"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"
)

const typesFile = "typed.bpf.o"

func smallChannel(t *testing.T, name string) *Channel {
	c := must(OpenOrCreateChannel(name, &ChannelOptions{Capacity: 8, MaxSize: 256}))
	t.Cleanup(func() { c.Close() })
	return c
}

func TestGoAndTheCommandTakeEachOthersTypes(t *testing.T) {
	types := must(btf.LoadSpec(typesFile))
	for _, name := range []string{"everything", "samples", "alias_t", "either"} {
		equal(t, smallChannel(t, name).SetType(types, name), nil)
		must(0, exec.Command("karena", "create", "c", "--size", "1M", "--type", name, "--btf", typesFile).Run())
		theirs := must(OpenChannel("c"))
		var diff struct{ Equal bool }
		command(&diff, "schema-diff", name, "c")
		must(0, RemoveChannel("c"))
		equal(t, diff.Equal, true)
		equal(t, theirs.CheckType(types, name), nil)
		equal(t, theirs.SetType(types, name), nil)
		theirs.Close()
	}
}

func TestAnotherLayoutIsRefusedByItsField(t *testing.T) {
	types := must(btf.LoadSpec(typesFile))
	c := smallChannel(t, "go")
	fails(t, c.CheckType(types, "first"), unix.ENODATA, "no type")
	fails(t, c.SetType(types, "absent"), fs.ErrNotExist, "KARENA_MESSAGE_TYPE(absent)")
	fails(t, c.SetType(types, "union first"), fs.ErrNotExist, "first")
	fails(t, c.SetType(types, "twin"), unix.EINVAL, "two types")
	fails(t, c.SetType(nil, "first"), fs.ErrNotExist, "-g")
	equal(t, c.SetType(types, "struct first"), nil)
	equal(t, c.CheckType(types, "same"), nil)
	for name, field := range map[string]string{
		"wider": `"peer"`, "renamed": `"name"`, "longer": `"comm"`, "inserted": `"uid"`,
		"swapped": `"verdict"`, "recoded": `"verdict"`,
	} {
		fails(t, c.CheckType(types, name), unix.EPROTO, field)
		fails(t, c.SetType(types, name), unix.EPROTO, field)
	}
	tiny := must(OpenOrCreateChannel("tiny", &ChannelOptions{Capacity: 8, MaxSize: 11}))
	defer tiny.Close()
	fails(t, tiny.SetType(types, "first"), unix.EMSGSIZE, "at least 12 bytes")
}

func TestATypeWithACycleIsRefused(t *testing.T) {
	loop := &btf.Struct{Name: "loop", Size: 8}
	loop.Members = []btf.Member{{Name: "a", Type: loop}, {Name: "b", Type: loop}}
	alias := &btf.Typedef{Name: "alias"}
	alias.Type = alias
	fails(t, errorOf(newMessage(loop)), unix.E2BIG, "too many")
	fails(t, errorOf(newMessage(alias)), unix.E2BIG, "too many")
}

func TestAForgedTypeCannotMakeAReaderAllocateMuch(t *testing.T) {
	types := must(btf.LoadSpec(typesFile))
	var builder btf.Builder
	must(builder.Add(&btf.Struct{Name: strings.Repeat("n", 128)}))
	long := must(builder.Marshal(nil, nil))
	endless := binary.NativeEndian.AppendUint32(slices.Clone(long[:20]), 1<<32-1)
	for name, raw := range map[string][]byte{"long": long, "endless": endless, "elf": []byte("\x7fELF")} {
		c := smallChannel(t, name)
		equal(t, c.typeCall(iocChannelSetType, &channelType{}, raw), nil)
		fails(t, c.CheckType(types, "first"), unix.EINVAL, "over 127 bytes")
	}
}
