// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"unsafe"

	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"
)

// SetType says which struct, union or typedef of types the channel's messages are, so that
// "karena sub" and Python can decode them. types is the Types of a CollectionSpec whose source has
// KARENA_MESSAGE_TYPE(name). It takes the channel's owner or root. If the channel has a type, this
// is CheckType.
func (c *Channel) SetType(types *btf.Spec, name string) error {
	return failure(c.setType(types, name), "set the type of channel", c.name)
}

// CheckType fails with EPROTO, and names the first field that differs, unless the channel's messages
// have the fields of that type; and with ENODATA if it has no type. Names of types do not count.
func (c *Channel) CheckType(types *btf.Spec, name string) error {
	expected, err := messageNamed(types, name)
	if err == nil {
		err = c.checkType(expected)
	}
	return failure(err, "confirm the type of channel", c.name)
}

func (c *Channel) typeCall(command uintptr, arg *channelType, raw []byte) error {
	var pinner runtime.Pinner
	defer pinner.Unpin()
	pinner.Pin(&raw[0])
	arg.btf, arg.btfSize = uint64(uintptr(unsafe.Pointer(&raw[0]))), uint32(len(raw))
	_, err := call(c.file, command, arg)
	return err
}

func (c *Channel) setType(types *btf.Spec, name string) error {
	m, err := messageNamed(types, name)
	if err != nil {
		return err
	}
	if m.least > uint64(c.MaxSize()) {
		return explain(unix.EMSGSIZE, "a %q has at least %d bytes, and MaxSize is %d", name, m.least, c.MaxSize())
	}
	if err := c.file.require(featureTypes, unix.EOPNOTSUPP); err != nil {
		return err
	}
	var builder btf.Builder
	if _, err := builder.Add(m.root); err != nil {
		return err
	}
	raw, err := builder.Marshal(nil, nil)
	if err != nil {
		return err
	}
	var arg channelType
	copy(arg.schema.name[:nameSize-1], m.root.TypeName())
	if err = c.typeCall(iocChannelSetType, &arg, raw); err == nil {
		return nil
	}
	if same := c.checkType(m); !errors.Is(same, unix.ENODATA) {
		return same
	}
	return causes{
		unix.EEXIST:   "it has a schema already",
		unix.EPERM:    "that takes its owner or root",
		unix.EMSGSIZE: "the type's BTF is too large",
	}.of(err)
}

func (c *Channel) checkType(expected *message) error {
	if err := c.file.require(featureTypes, unix.ENODATA); err != nil {
		return err
	}
	var arg channelType
	raw := make([]byte, typeMaxBytes)
	if err := c.typeCall(iocChannelGetType, &arg, raw); err != nil {
		return causes{unix.ENODATA: "it has no type"}.of(err)
	}
	if raw = raw[:arg.btfSize]; !isModest(raw) {
		return explain(unix.EINVAL, "its type is not valid BTF, or has a name of over %d bytes", typeMaxName)
	}
	var root btf.Type
	spec, err := btf.LoadSpecFromReader(bytes.NewReader(raw))
	if err == nil {
		root, err = spec.TypeByID(1)
	}
	if err != nil {
		return explain(unix.EINVAL, "its type is not valid BTF: %q", err)
	}
	found, err := newMessage(root)
	if err != nil {
		return err
	}
	return found.diff(expected)
}

// isModest says whether raw is BTF whose sections lie within it, and whose names are short. Any user
// can make a channel's type, and could else have a parser allocate gigabytes.
func isModest(raw []byte) bool {
	var header struct {
		Magic, _                                      uint16
		Len, TypesAt, TypesLen, StringsAt, StringsLen uint32
	}
	if binary.Read(bytes.NewReader(raw), binary.NativeEndian, &header) != nil || header.Magic != 0xeb9f {
		return false
	}
	types, names := uint64(header.Len)+uint64(header.TypesAt), uint64(header.Len)+uint64(header.StringsAt)
	if max(types+uint64(header.TypesLen), names+uint64(header.StringsLen)) > uint64(len(raw)) {
		return false
	}
	return !slices.ContainsFunc(bytes.Split(raw[names:][:header.StringsLen], []byte{0}),
		func(name []byte) bool { return len(name) > typeMaxName })
}

func messageNamed(types *btf.Spec, name string) (*message, error) {
	if types == nil {
		return nil, explain(unix.ENOENT, "the collection has no BTF: compile it with -g")
	}
	keyword, bare, hasKeyword := strings.Cut(name, " ")
	if !hasKeyword {
		keyword, bare = "", name
	}
	candidates, _ := types.AnyTypesByName(bare)
	var chosen *message
	for _, candidate := range candidates {
		if candidate.TypeName() != bare || !isCalled(candidate, keyword) {
			continue
		}
		m, err := newMessage(candidate)
		if err != nil {
			return nil, err
		}
		if chosen == nil {
			chosen = m
		} else if chosen.diff(m) != nil {
			return nil, explain(unix.EINVAL, `%q names two types: put "struct", "union" or "typedef" before it, or rename one`, name)
		}
	}
	if chosen == nil {
		return nil, explain(unix.ENOENT, "the BTF has no struct %q: add KARENA_MESSAGE_TYPE(%s) to the BPF source", name, bare)
	}
	return chosen, nil
}

// isCalled says whether it can be a message, and is what the keyword says, if there is one.
func isCalled(t btf.Type, keyword string) bool {
	if _, _, ok := composite(btf.UnderlyingType(t)); !ok {
		return false
	}
	switch t.(type) {
	case *btf.Struct:
		return keyword == "" || keyword == "struct"
	case *btf.Union:
		return keyword == "" || keyword == "union"
	default:
		return keyword == "" || keyword == "typedef"
	}
}

func composite(t btf.Type) (members []btf.Member, size uint32, ok bool) {
	switch t := t.(type) {
	case *btf.Struct:
		return t.Members, t.Size, true
	case *btf.Union:
		return t.Members, t.Size, true
	}
	return nil, 0, false
}

// A message is a type, copied without what its pointers lead to, and a list of its fields.
type message struct {
	root   btf.Type
	fields []field
	least  uint64 // bytes before its last array
	copies map[btf.Type]btf.Type
	steps  int
}

type field struct{ path, layout string }

// A site is where in a message a type is.
type site struct {
	path         string
	offset, bits uint64 // in bits; the second is 0 but for a bit field
	depth        int
	hidden       bool // it is padding, a character, or a member whose own members are its parent's
}

func newMessage(root btf.Type) (m *message, err error) {
	m = &message{copies: map[btf.Type]btf.Type{}}
	m.root, err = m.add(root, site{})
	return m, err
}

func (m *message) note(at site, format string, args ...any) {
	if !at.hidden {
		m.fields = append(m.fields, field{at.path, fmt.Sprintf(format, args...) + fmt.Sprintf(" at bit %d", at.offset)})
	}
}

// add notes the fields of t, and returns its copy. Any user can make a channel's type, so t may have
// cycles, or unfold without end.
func (m *message) add(t btf.Type, at site) (result btf.Type, err error) {
	if m.steps++; m.steps > 8*typeMaxFields || len(m.fields) > typeMaxFields || at.depth > typeMaxDepth {
		return nil, explain(unix.E2BIG, "at %q the type has too many fields or levels", at.path)
	}
	switch t := t.(type) {
	case *btf.Typedef:
		alias := &btf.Typedef{Name: t.Name}
		alias.Type, err = m.add(t.Type, at)
		result = alias
	case *btf.Const:
		return m.add(t.Type, at)
	case *btf.Volatile:
		return m.add(t.Type, at)
	case *btf.Restrict:
		return m.add(t.Type, at)
	case *btf.Struct:
		copied := &btf.Struct{Name: t.Name, Size: t.Size}
		copied.Members, err = m.addMembers(t, at)
		result = copied
	case *btf.Union:
		copied := &btf.Union{Name: t.Name, Size: t.Size}
		copied.Members, err = m.addMembers(t, at)
		result = copied
	case *btf.Array:
		result, err = m.addArray(t, at)
	default:
		result, err = m.addNumber(t, at)
	}
	if m.copies[t] == nil {
		m.copies[t] = result
	}
	return m.copies[t], err
}

func (m *message) addMembers(t btf.Type, at site) (copies []btf.Member, err error) {
	members, size, _ := composite(t)
	_, isUnion := t.(*btf.Union)
	m.note(at, "a struct or union of %d bytes", size)
	before, least := m.least, m.least
	for i, member := range members {
		inner := site{at.path, at.offset + uint64(member.Offset), uint64(member.BitfieldSize), at.depth + 1, true}
		if member.Name != "" {
			inner.path, inner.hidden = strings.TrimPrefix(at.path+"."+member.Name, "."), false
		}
		m.least = before
		copied := btf.Member{Name: member.Name, Offset: member.Offset, BitfieldSize: member.BitfieldSize}
		if copied.Type, err = m.add(member.Type, inner); err != nil {
			return nil, err
		}
		copies = append(copies, copied)
		// A message may hold only the shortest member of a union.
		if i == 0 || !isUnion || m.least < least {
			least = m.least
		}
	}
	m.least = least
	return copies, nil
}

func (m *message) addArray(t *btf.Array, at site) (btf.Type, error) {
	element, _ := btf.UnderlyingType(t.Type).(*btf.Int)
	// Whether a char has a sign depends on the machine.
	isString := element != nil && element.Name == "char"
	if isString {
		m.note(at, "a string of %d bytes", t.Nelems)
	} else {
		m.note(at, "an array of %d", t.Nelems)
	}
	copied, err := m.add(t.Type, site{path: at.path + "[]", depth: at.depth + 1, hidden: isString})
	m.least = at.offset / 8
	return &btf.Array{Index: &btf.Int{Name: "int", Size: 4}, Type: copied, Nelems: t.Nelems}, err
}

func (m *message) addNumber(t btf.Type, at site) (btf.Type, error) {
	kind, size, constants := "u", uint32(8), ""
	switch number := t.(type) {
	case *btf.Pointer:
		t = &btf.Pointer{Target: &btf.Void{}}
	case *btf.Float:
		kind, size = "float", number.Size
	case *btf.Int:
		if size = number.Size; number.Encoding == btf.Bool {
			kind = "bool"
		} else if number.Encoding == btf.Signed && size < 16 {
			kind = "s"
		}
	case *btf.Enum:
		if size = number.Size; number.Signed {
			kind = "s"
		}
		if m.steps += len(number.Values) / 8; len(number.Values) > 0 {
			constants = fmt.Sprint(" ", number.Values)
		}
	default:
		return nil, explain(unix.EINVAL, "%q has a type that cannot be in a message", at.path)
	}
	bits := 8 * uint64(size)
	if at.bits != 0 && at.bits != bits {
		bits, constants = at.bits, fmt.Sprintf(":%d%s", at.bits, constants)
	}
	m.note(at, "%s%d%s", kind, 8*size, constants)
	m.least = (at.offset + bits + 7) / 8
	return t, nil
}

func (m *message) diff(expected *message) error {
	// The message's own size comes first, and says least.
	for i := 1; i < max(len(m.fields), len(expected.fields)); i++ {
		switch {
		case i >= len(expected.fields):
			return explain(unix.EPROTO, "field %q is not expected", m.fields[i].path)
		case i >= len(m.fields) || m.fields[i].path != expected.fields[i].path:
			return explain(unix.EPROTO, "field %q is missing, or out of order", expected.fields[i].path)
		case m.fields[i] != expected.fields[i]:
			return explain(unix.EPROTO, "field %q is %q, not %q", m.fields[i].path, m.fields[i].layout, expected.fields[i].layout)
		}
	}
	if m.fields[0] != expected.fields[0] {
		return explain(unix.EPROTO, "it is %s, not %s", m.fields[0].layout, expected.fields[0].layout)
	}
	return nil
}
