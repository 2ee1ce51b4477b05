// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import "golang.org/x/sys/unix"

// An Intern is an intern store: it has one id for each distinct string of bytes. It can be used
// from any goroutine, until its heap is closed.
type Intern struct{ structure }

// OpenIntern creates or finds an intern store, to work on it.
func (h *Heap) OpenIntern(name string, opts *StructureOptions) (*Intern, error) {
	s := &Intern{}
	if err := s.open(h, "open intern store", name, kindIntern, 0, opts); err != nil {
		return nil, err
	}
	return s, nil
}

// Intern returns the id of up to 8,192 bytes, and whether this was their first sighting.
func (s *Intern) Intern(bytes []byte) (id uint64, first bool, err error) {
	arg := runArg{op: opIntern}
	result, err := runOn(&s.structure, &arg, bytes)
	return arg.value, result > 0, err
}

// Find returns the id of the bytes, without storing them.
func (s *Intern) Find(bytes []byte) (id uint64, found bool, err error) {
	arg := runArg{op: opInternFind}
	result, err := runOn(&s.structure, &arg, bytes, unix.ENOENT)
	return arg.value, result >= 0 && err == nil, err
}

// Resolve returns a copy of the bytes that have that id. After a reset there may be none.
func (s *Intern) Resolve(id uint64) (bytes []byte, found bool, err error) {
	length := 0
	// Most are paths.
	for _, room := range [...]int{256, internMax} {
		bytes = make([]byte, room)
		length, err = runOn(&s.structure, &runArg{op: opInternRead, value: id}, bytes, unix.ENOENT, unix.EMSGSIZE)
		if length != -int(unix.EMSGSIZE) {
			break
		}
	}
	if length < 0 || err != nil {
		return nil, false, err
	}
	return bytes[:length], true, nil
}

// Reset empties the store, while others use it.
func (s *Intern) Reset() error {
	_, err := call(s.heap.file, iocInternReset, &heapIndex{index: s.index, handle: s.handle})
	if err == unix.ENOENT {
		return ErrRemoved
	}
	return failure(err, "reset intern store", s.name)
}
