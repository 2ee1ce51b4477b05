// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"math"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Key128 is ordered by High, and then by Low.
type Key128 struct{ High, Low uint64 }

// Key is the type of a tree's keys.
type Key interface{ uint64 | Key128 }

// A Pair is an entry of a tree.
type Pair[K Key] struct {
	Key   K
	Value uint64
}

// A Tree is an ordered map. Each call on one key is atomic, against BPF programs too. It can be
// used from any goroutine, until its heap is closed.
type Tree[K Key] struct{ structure }

// OpenTree creates or finds a tree with 64-bit keys, to work on it.
func (h *Heap) OpenTree(name string, opts *StructureOptions) (*Tree[uint64], error) {
	return openTree[uint64](h, name, treeFast, opts)
}

// OpenTree128 is the same for 128-bit keys.
func (h *Heap) OpenTree128(name string, opts *StructureOptions) (*Tree[Key128], error) {
	return openTree[Key128](h, name, treeWide, opts)
}

func openTree[K Key](h *Heap, name string, form uint32, opts *StructureOptions) (*Tree[K], error) {
	t := &Tree[K]{}
	if err := t.open(h, "open tree", name, kindTree, form, opts); err != nil {
		return nil, err
	}
	return t, nil
}

// within is the part of a wide key that a K fills: all of it, or the low half.
func within[K Key](wide *Key128) *K {
	var key K
	return (*K)(unsafe.Add(unsafe.Pointer(wide), unsafe.Sizeof(*wide)-unsafe.Sizeof(key)))
}

func widen[K Key](key K) (wide Key128) {
	*within[K](&wide) = key
	return wide
}

// ask runs an operation that may find no key, or one with another value, or one in its way.
func (t *Tree[K]) ask(arg *runArg) (done bool, err error) {
	result, err := t.run(arg, unix.ENOENT, unix.ESTALE, unix.EEXIST)
	return result >= 0 && err == nil, err
}

func (t *Tree[K]) value(op uint32, key K) (uint64, bool, error) {
	arg := runArg{op: op, key: widen(key)}
	found, err := t.ask(&arg)
	return arg.value, found, err
}

func (t *Tree[K]) pair(op uint32, key Key128) (Pair[K], bool, error) {
	arg := runArg{op: op, key: key}
	if found, err := t.ask(&arg); !found {
		return Pair[K]{}, false, err
	}
	return Pair[K]{*within[K](&arg.key), arg.value}, true, nil
}

// Lookup returns the key's value.
func (t *Tree[K]) Lookup(key K) (value uint64, found bool, err error) {
	return t.value(opTreeLookup, key)
}

// Insert adds the key, unless it is there.
func (t *Tree[K]) Insert(key K, value uint64) (added bool, err error) {
	return t.ask(&runArg{op: opTreeInsert, key: widen(key), value: value})
}

// Update sets the key's value, or adds the key.
func (t *Tree[K]) Update(key K, value uint64) error {
	_, err := t.run(&runArg{op: opTreeUpdate, key: widen(key), value: value})
	return err
}

// Replace sets the key's value, if the key is there.
func (t *Tree[K]) Replace(key K, value uint64) (found bool, err error) {
	return t.ask(&runArg{op: opTreeUpdate, key: widen(key), value: value, flags: treeExist})
}

// Add adds to the key's value, which for a new key is 0, and returns what that was.
func (t *Tree[K]) Add(key K, delta uint64) (old uint64, err error) {
	arg := runArg{op: opTreeAdd, key: widen(key), value: delta}
	if _, err := t.run(&arg); err != nil {
		return 0, err
	}
	return arg.value, nil
}

// CompareAndSwap sets the key's value, if the key is there with the old one.
func (t *Tree[K]) CompareAndSwap(key K, old, value uint64) (swapped bool, err error) {
	return t.ask(&runArg{op: opTreeCompareExchange, key: widen(key), value: old, desired: value})
}

// Delete removes the key, and returns its value.
func (t *Tree[K]) Delete(key K) (value uint64, found bool, err error) {
	return t.value(opTreeDelete, key)
}

// CompareAndDelete removes the key, if it has that value.
func (t *Tree[K]) CompareAndDelete(key K, old uint64) (deleted bool, err error) {
	return t.ask(&runArg{op: opTreeDeleteIf, key: widen(key), value: old})
}

// Floor returns the pair with the greatest key that is at most this one.
func (t *Tree[K]) Floor(key K) (pair Pair[K], found bool, err error) {
	return t.pair(opTreeFloor, widen(key))
}

// Ceil returns the pair with the least key that is at least this one.
func (t *Tree[K]) Ceil(key K) (pair Pair[K], found bool, err error) {
	return t.pair(opTreeCeil, widen(key))
}

// Min returns the pair with the least key.
func (t *Tree[K]) Min() (pair Pair[K], found bool, err error) { return t.pair(opTreeMin, Key128{}) }

// Max returns the pair with the greatest key.
func (t *Tree[K]) Max() (pair Pair[K], found bool, err error) { return t.pair(opTreeMax, Key128{}) }

// PopMin removes the pair with the least key.
func (t *Tree[K]) PopMin() (pair Pair[K], found bool, err error) {
	return t.pair(opTreePopMin, Key128{})
}

// PopMax removes the pair with the greatest key.
func (t *Tree[K]) PopMax() (pair Pair[K], found bool, err error) {
	return t.pair(opTreePopMax, Key128{})
}

// inSteps fills pairs, as many at a time as the module gives, until a step gives none.
func inSteps[K Key](pairs []Pair[K], step func(room []Pair[K]) (int, error)) (n int, err error) {
	for got := 1; got > 0 && err == nil && n < len(pairs); n += got {
		got, err = step(pairs[n:min(len(pairs), n+treeMaxRange)])
	}
	return n, err
}

// PopBelow moves the least pairs whose keys are below bound into pairs. It returns how many, also
// with an error.
func (t *Tree[K]) PopBelow(bound K, pairs []Pair[K]) (int, error) {
	return inSteps(pairs, func(room []Pair[K]) (int, error) {
		return runOn(&t.structure, &runArg{op: opTreePopBelow, key: widen(bound)}, room)
	})
}

// A span is the keys that a range has still to cover.
type span struct {
	first, last Key128
	done        bool
}

func (t *Tree[K]) next(s *span, pairs []Pair[K]) (int, error) {
	if s.done {
		return 0, nil
	}
	n, err := runOn(&t.structure, &runArg{op: opTreeRange, key: s.first, last: s.last}, pairs)
	if err != nil {
		return 0, err
	}
	if s.done = n < len(pairs) || widen(pairs[n-1].Key) == s.last; s.done {
		return n, nil
	}
	next := widen(pairs[n-1].Key)
	if next.Low++; next.Low == 0 {
		next.High++
	}
	// Junk must not lead back, and so round and round.
	if next.High < s.first.High || (next.High == s.first.High && next.Low <= s.first.Low) {
		return 0, failure(runCauses.of(unix.EUCLEAN), "read a range of tree", t.name)
	}
	s.first = next
	return n, nil
}

// Range fills pairs with those whose keys are from first to last, rising, and returns how many.
// It is not one moment: it has each key that was there throughout, as far as there is room.
func (t *Tree[K]) Range(first, last K, pairs []Pair[K]) (int, error) {
	s := span{first: widen(first), last: widen(last)}
	return inSteps(pairs, func(room []Pair[K]) (int, error) { return t.next(&s, room) })
}

// A TreeIterator goes over a range, as ebpf.MapIterator does over a map. It holds nothing of the
// tree between calls.
type TreeIterator[K Key] struct {
	tree    *Tree[K]
	span    span
	room    [treeMaxRange]Pair[K]
	waiting []Pair[K]
	err     error
}

// Iterate goes over all keys.
func (t *Tree[K]) Iterate() *TreeIterator[K] {
	var least K
	return t.IterateRange(least, *within[K](&Key128{math.MaxUint64, math.MaxUint64}))
}

// IterateRange goes over the keys from first to last, as Range does.
func (t *Tree[K]) IterateRange(first, last K) *TreeIterator[K] {
	return &TreeIterator[K]{tree: t, span: span{first: widen(first), last: widen(last)}}
}

// Next sets the next key and its value. It returns false at the end, or after an error.
func (it *TreeIterator[K]) Next(key *K, value *uint64) bool {
	if len(it.waiting) == 0 && it.err == nil {
		var n int
		n, it.err = it.tree.next(&it.span, it.room[:])
		it.waiting = it.room[:n]
	}
	if len(it.waiting) == 0 {
		return false
	}
	*key, *value = it.waiting[0].Key, it.waiting[0].Value
	it.waiting = it.waiting[1:]
	return true
}

// Err returns what ended the iteration early, if anything.
func (it *TreeIterator[K]) Err() error { return it.err }
