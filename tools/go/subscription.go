// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"runtime"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A subscription is a subscriber's file and its mappings.
//
// Publishers can write anything into the region at any time. So each word that locates
// something is loaded once and checked, and all sizes come from the module's geometry.
type subscription struct {
	file     device
	fd       int // of file, until it is closed
	request  channelSubscribe
	geometry channelGeometry
	region   []byte // read-only
	own      []byte // the page, which is writable
	header   *channelHeader
	page     *subscriberPage
	barrier  atomic.Uint32
}

func (s *subscription) open(c *Channel) error {
	s.geometry = c.layout.geometry
	g := &s.geometry
	if s.request.flags&subscribeLosses != 0 {
		if err := c.file.require(featureLosses, unix.EINVAL); err != nil {
			return err
		}
	}
	if s.request.flags&subscribeUnlinked != 0 {
		if err := c.file.require(featureUnlinked, unix.EINVAL); err != nil {
			return err
		}
	}
	err := c.file.withFD(func(fd int) (err error) {
		s.request.channelFD = int32(fd)
		s.file, err = openAs(iocChannelSubscribe, &s.request)
		return err
	})
	if err != nil {
		return err
	}
	err = s.file.withFD(func(fd int) (err error) {
		s.fd = fd
		if s.region, err = unix.Mmap(fd, 0, int(g.bytes), unix.PROT_READ, unix.MAP_SHARED); err != nil {
			return err
		}
		offset := g.subscribersOffset + uint64(s.request.slot)*uint64(g.pageSize)
		s.own, err = unix.Mmap(fd, int64(offset), int(g.pageSize), unix.PROT_READ|unix.PROT_WRITE,
			unix.MAP_SHARED)
		return err
	})
	if err != nil {
		s.close()
		return err
	}
	s.header = &arrayAt[channelHeader](s.region, 0, 1)[0]
	s.page = &arrayAt[subscriberPage](s.own, 0, 1)[0]
	return nil
}

func (s *subscription) close() error {
	for _, mapping := range [][]byte{s.region, s.own} {
		if mapping != nil {
			unix.Munmap(mapping)
		}
	}
	return s.file.Close()
}

// arrayAt is count elements of T in memory, from offset on.
func arrayAt[T any](memory []byte, offset uint64, count uint32) []T {
	var element T
	memory = memory[offset:][:uintptr(count)*unsafe.Sizeof(element)]
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(memory))), count)
}

// afterCopy orders the plain loads of a copy before the atomic loads that validate it. Go has
// no fence, but earlier loads cannot pass an atomic store, nor can that pass an atomic load.
// x86 keeps loads in order by itself.
func (s *subscription) afterCopy() {
	if runtime.GOARCH != "amd64" {
		s.barrier.Store(0)
	}
}

// isUnlinked is false unless the subscriber has asked to know.
func (s *subscription) isUnlinked() bool {
	return s.request.flags&subscribeUnlinked != 0 && atomic.LoadUint64(&s.header.unlinked) != 0
}

// failed counts the publishes that have failed. It can be too low while a publisher leaves.
func (s *subscription) failed() uint64 {
	count := atomic.LoadUint64(&s.header.failed)
	used := min(atomic.LoadUint32(&s.header.nrPublisherSlots), s.geometry.config.maxPublishers)
	slots := arrayAt[publisherSlot](s.region, s.geometry.publishersOffset, used)
	for i := range slots {
		for cause := range slots[i].drops {
			if drops := atomic.LoadUint64(&slots[i].drops[cause]); drops <= countMax {
				count += drops
			}
		}
	}
	return count
}

// before compares sequence numbers, which wrap.
func before(a, b uint64) bool { return int64(a-b) < 0 }

// loadRecord loads the two words that come before a message's bytes.
func loadRecord(from *byte) (length, publisher uint32) {
	word := atomic.LoadUint64((*uint64)(unsafe.Pointer(from)))
	halves := (*[2]uint32)(unsafe.Pointer(&word))
	return halves[0], halves[1]
}
