// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"encoding/binary"
	"runtime"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Queue takes items from any number of BPF programs and goroutines, until its heap is closed,
// and gives them to one Consumer.
type Queue struct{ structure }

// OpenQueue creates or finds a queue, to work on it.
func (h *Heap) OpenQueue(name string, opts *StructureOptions) (*Queue, error) {
	q := &Queue{}
	if err := q.open(h, "open queue", name, kindQueue, 0, opts); err != nil {
		return nil, err
	}
	return q, nil
}

// Push adds a pair, which is an item of 16 bytes.
func (q *Queue) Push(key, value uint64) error {
	_, err := runOn(&q.structure, &runArg{op: opQueuePush}, []uint64{key, value})
	return err
}

// PushBytes adds an item of up to 16,368 bytes.
func (q *Queue) PushBytes(item []byte) error {
	_, err := runOn(&q.structure, &runArg{op: opQueuePush}, item)
	return err
}

// A Consumer pops a queue's items. Its methods can be called from any goroutine.
//
// It copies up to 16 KiB of items at a time, and the queue keeps those until it copies the next,
// or is closed. So no item is lost with a process that is killed, but the next consumer gets again
// what had been popped of the last copy.
type Consumer struct {
	popping sync.Mutex // held for a whole pop, also while it blocks
	file    device
	fd      int // of file, or negative once that is closed
	name    string
	buffer  []byte
	at      int // in buffer, of the next item
	waiting int // items from there on
	taken   uint64

	waiter
}

// NewConsumer takes the place of the queue's one consumer, or fails with EBUSY. The consumer has its
// own reference to the heap.
func NewConsumer(q *Queue) (*Consumer, error) {
	const what = "consume queue"
	c := &Consumer{name: q.name, buffer: make([]byte, fetchBytes)}
	err := q.heap.file.withFD(func(fd int) (err error) {
		c.file, err = openAs(iocQueueConsume, &heapIndex{index: q.index, heapFD: int32(fd), handle: q.handle})
		return err
	})
	if err == unix.ENOENT {
		return nil, ErrRemoved
	}
	if err != nil {
		return nil, failure(causes{unix.EBUSY: "it has a consumer; close that one first"}.of(err), what, q.name)
	}
	if err := c.waiter.open(); err != nil {
		c.file.Close()
		return nil, failure(err, what, q.name)
	}
	c.file.withFD(func(fd int) error { c.fd = fd; return nil })
	runtime.SetFinalizer(c, (*Consumer).Close)
	return c, nil
}

// fetch tells the module what has been popped, and has it fill that many bytes of the buffer.
func (c *Consumer) fetch(size uint32) (int, error) {
	// The buffer is on the heap, since the consumer points at it, and so does not move.
	address := uint64(uintptr(unsafe.Pointer(&c.buffer[0])))
	return call(c.file, iocQueueFetch, &queueFetch{bufferSize: size, buffer: address, taken: c.taken})
}

// refill blocks until there are items.
func (c *Consumer) refill() error {
	for c.fd >= 0 {
		count, err := c.fetch(fetchBytes)
		switch err {
		case nil:
			c.at, c.waiting = 0, count
			return nil
		case unix.EAGAIN, unix.EBUSY:
			c.control.Lock()
			_, err = c.block(c.fd)
			c.control.Unlock()
			if err != nil {
				return err
			}
		case unix.ENOENT:
			return ErrRemoved
		default:
			return failure(causes{unix.EUCLEAN: runCauses[unix.EUCLEAN]}.of(err), "pop from queue", c.name)
		}
	}
	return ErrClosed
}

// next needs an item that is waiting. The module has made sure that each lies within the buffer.
func (c *Consumer) next() []byte {
	return c.buffer[c.at+8:][:binary.NativeEndian.Uint64(c.buffer[c.at:])]
}

func (c *Consumer) take(length int) {
	c.at += 8 + (length+7)&^7
	c.waiting--
	c.taken++
}

// Pop returns the oldest item, and blocks until there is one. If that is not a pair, it stays, and the
// error is EMSGSIZE. Other errors are ErrClosed, os.ErrDeadlineExceeded, ErrRemoved and EUCLEAN.
func (c *Consumer) Pop() (key, value uint64, err error) {
	c.popping.Lock()
	if c.waiting == 0 {
		err = c.refill()
	}
	if err == nil {
		if item := c.next(); len(item) == 16 {
			key, value = binary.NativeEndian.Uint64(item), binary.NativeEndian.Uint64(item[8:])
			c.take(16)
		} else {
			err = explain(unix.EMSGSIZE, "karena: an item of %d bytes is no pair; use PopBytes", len(item))
		}
	}
	c.popping.Unlock()
	return key, value, err
}

// PopBytes is Pop for any item. It puts the bytes in buffer, if that has the capacity; it may be nil.
func (c *Consumer) PopBytes(buffer []byte) (item []byte, err error) {
	c.popping.Lock()
	defer c.popping.Unlock()
	if c.waiting == 0 {
		if err := c.refill(); err != nil {
			return buffer[:0], err
		}
	}
	item = c.next()
	c.take(len(item))
	return append(buffer[:0], item...), nil
}

// SetDeadline sets when pops, one that is blocked included, stop waiting for an item. Items that are
// there are still returned. The zero time means never.
func (c *Consumer) SetDeadline(t time.Time) {
	c.interrupt(func() { c.until = t })
}

// Close gives up the consumer's place, and has a blocked pop return ErrClosed. The next consumer
// begins with the first item that this one has not returned.
func (c *Consumer) Close() error {
	if c.interrupt(func() { c.closed = true }) != nil {
		return nil
	}
	runtime.SetFinalizer(c, nil)
	c.popping.Lock()
	defer c.popping.Unlock()
	_, err := c.fetch(0)
	c.fd, c.waiting = -1, 0
	unix.Close(c.doorbell)
	c.file.Close()
	if err == unix.ENOENT {
		return nil
	}
	return failure(err, "finish with queue", c.name)
}
