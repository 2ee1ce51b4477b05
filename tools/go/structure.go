// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import "golang.org/x/sys/unix"

// StructureOptions describe a queue, tree or intern store. They may be nil.
type StructureOptions struct {
	// Exclusive refuses one that exists, with fs.ErrExist.
	Exclusive bool
	// MaxBytes limits the heap memory that it may take. It is 0, or at least 64 KiB.
	MaxBytes uint64
	// Classic makes a tree that programs built with karena 0.1 can open too.
	Classic bool
}

// Queue creates or finds a queue, and returns its handle.
func (h *Heap) Queue(name string, opts *StructureOptions) (Handle, error) {
	return handleOf(h.structure("open queue", name, kindQueue, 0, opts))
}

// Tree creates or finds a tree with 64-bit keys, and returns its handle.
func (h *Heap) Tree(name string, opts *StructureOptions) (Handle, error) {
	return handleOf(h.structure("open tree", name, kindTree, treeFast, opts))
}

// Tree128 creates or finds a tree with 128-bit keys, and returns its handle.
func (h *Heap) Tree128(name string, opts *StructureOptions) (Handle, error) {
	return handleOf(h.structure("open tree", name, kindTree, treeWide, opts))
}

// Intern creates or finds an intern store, and returns its handle.
func (h *Heap) Intern(name string, opts *StructureOptions) (Handle, error) {
	return handleOf(h.structure("open intern store", name, kindIntern, 0, opts))
}

var structureCauses = causes{
	unix.EINVAL: "it exists as another kind or with another MaxBytes, or MaxBytes is under 64 KiB",
	unix.ENOSPC: "no place is left; create the heap with a greater MaxStructures",
	unix.ENOMEM: "the heap is full, or memory has run out",
}

func handleOf(info structureInfo, err error) (Handle, error) { return Handle(info.handle), err }

func (h *Heap) structure(what, name string, kind, form uint32, opts *StructureOptions) (structureInfo, error) {
	if opts == nil {
		opts = &StructureOptions{}
	}
	if opts.Classic {
		if form != treeFast {
			return structureInfo{}, failure(explain(unix.EINVAL, "Classic is for trees with 64-bit keys"), what, name)
		}
		form = treeClassic
	}
	info := structureInfo{
		kind:      kind,
		flags:     flagCreate | flagIf(opts.Exclusive, flagExclusive),
		maxBytes:  opts.MaxBytes,
		abilities: allAbilities,
		form:      form,
	}
	var err error
	if info.name, err = nameOf(name); err == nil {
		err = h.file.require(featureAbilities, unix.E2BIG)
	}
	if err == nil {
		_, err = call(h.file, iocStructureOpen, &info)
	}
	switch {
	case err != nil:
	case (info.form == treeWide) != (form == treeWide):
		err = explain(unix.EINVAL, "it exists with keys of another width")
	case opts.Classic && info.form != treeClassic:
		err = explain(unix.EINVAL, "it was created without Classic")
	default:
		return info, nil
	}
	return structureInfo{}, failure(structureCauses.of(err), what, name)
}
