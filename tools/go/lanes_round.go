// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"container/heap"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A time that is this far ahead of the clock is junk, and must not hold up its lane.
const futureNs = 1_000_000_000

// Bytes of one block that are copied, and checked, at once.
const runBytes = 4096

// A roundCursor reads the lanes of a channel in rounds. A round begins with a poll, and delivers
// all messages before those heads: from the blocks that will be reused first, or in a merge by time.
//
// A merge reads the clock, then the heads, and delivers the messages that are no younger than the
// horizon, which is that reading less half the merge delay. A task has committed one message
// before it stamps its next, so heads that show the second show the first too.
type roundCursor struct {
	*lanesCursor
	round    candidates
	oldest   uint32 // the ring's entry that the hand was at when the round began
	flushing bool   // no round follows this one
	damaged  bool   // a lane has left the round for that, and no read has said so yet

	merges  bool
	horizon uint64
	latest  uint64 // the time of the youngest message delivered

	// From runAt to runEnd, run is a checked copy of what follows the place of the top track.
	top           *track
	runAt, runEnd uint32
	run           [runBytes/8 + 1]uint64 // one more, for where an empty message at the end is
}

// A candidate is a lane with the key of its next message, or of one taken or lost since.
type candidate struct {
	*track
	key uint64
}

// candidates is a heap that only shrinks, so it needs no Push.
type candidates []candidate

func (c *candidates) Len() int           { return len(*c) }
func (c *candidates) Less(i, j int) bool { return (*c)[i].key < (*c)[j].key }
func (c *candidates) Swap(i, j int)      { (*c)[i], (*c)[j] = (*c)[j], (*c)[i] }
func (c *candidates) Push(any)           { panic("karena: candidates are only gathered") }
func (c *candidates) Pop() any           { *c = (*c)[:len(*c)-1]; return nil }

func newRoundCursor(s *subscription) *roundCursor {
	lanes := newLanesCursor(s)
	return &roundCursor{
		lanesCursor: lanes,
		round:       make(candidates, 0, len(lanes.tracks)),
		merges:      s.request.flags&subscribeMerge != 0,
	}
}

// now is on the clock of the messages, whatever our time namespace.
func (c *roundCursor) now() uint64 {
	var now unix.Timespec
	unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	return uint64(now.Nano() - c.request.clockOffsetNs)
}

// ageKey counts the blocks that will be reused before the one at home. One that is held comes last.
func (c *roundCursor) ageKey(home, oldest uint32) uint64 {
	all := uint32(len(c.blocks))
	if home >= all {
		return uint64(all)
	}
	return uint64((home + all - oldest) % all)
}

func (c *roundCursor) homeOf(t *track) uint32 { return atomic.LoadUint32(&c.blocks[t.at.block].home) }

func (c *roundCursor) oldestEntry() uint32 {
	return uint32(atomic.LoadUint64(&c.control.hand) % uint64(len(c.blocks)))
}

// locateInRound is locate for a message of this round. It adds the key to sort by.
func (c *roundCursor) locateInRound(t *track) (prefix, uint64, outcome) {
	pre, result := c.locate(t)
	switch {
	case result != received:
		c.damaged = c.damaged || result == damaged
		return pre, 0, result
	case !c.merges:
		return pre, c.ageKey(c.homeOf(t), c.oldest), received
	case pre.time <= c.horizon:
		return pre, pre.time, received
	case pre.time-c.horizon <= futureNs || pre.time <= c.now()+futureNs:
		return pre, 0, nothing
	}
	return pre, 0, received
}

// A flush gives up nothing that it could have.
func (c *roundCursor) mustLeap() bool { return c.leap != 0 && !c.flushing }

// beginRound gives received unless there is nothing to do. All that it found may have been lost.
func (c *roundCursor) beginRound() outcome {
	c.round, c.runAt = c.round[:0], c.runEnd
	if c.merges {
		c.horizon = c.now()
		if !c.flushing {
			c.horizon -= min(c.horizon, uint64(c.request.mergeDelayUs)*1000/2)
		}
	}
	if result := c.poll(); result != received {
		c.leap = 0
		return result
	}
	for _, t := range c.watched {
		if t.next < t.head {
			c.round = append(c.round, candidate{track: t})
		}
	}
	lost := c.page.lost
	c.sortRound()
	if len(c.round) == 0 && !c.damaged && c.page.lost == lost {
		return nothing
	}
	return received
}

// sortRound gives each lane its key, after any leap, and makes a heap of those that are left.
func (c *roundCursor) sortRound() {
	if !c.merges && len(c.round) > 1 {
		c.oldest = c.oldestEntry()
	}
	leaps, left := c.mustLeap(), c.round[:0]
	for _, lane := range c.round {
		t := lane.track
		_, key, result := c.locateInRound(t)
		// The hand is loaded last, or a block that has just been filled would seem the oldest.
		if leaps && result == received && c.ageKey(c.homeOf(t), c.oldestEntry()) < uint64(c.leap) {
			c.moveOn(t, c.leap)
			_, key, result = c.locateInRound(t)
		}
		if result == received {
			left = append(left, candidate{t, key})
		}
	}
	if leaps {
		c.leap = 0
	}
	c.round = left
	heap.Init(&c.round)
}

func (c *roundCursor) flush(on bool) bool {
	if c.flushing = on; on {
		c.beginRound()
	}
	return !c.badHead
}

// copyRun stages what follows a track's place, which may end in the middle of a message or go
// past the head. Its length is a guess, so as not to take cache lines that the writer is filling.
func (c *roundCursor) copyRun(t *track, last prefix) {
	guess := min(t.head-t.next, runBytes) * uint64(align8(c.prefix+last.length))
	copied := copy((*[runBytes]byte)(unsafe.Pointer(&c.run))[:min(guess, runBytes)], c.bytesAt(&t.at))
	if c.stillThere(&t.at) {
		c.top, c.runAt, c.runEnd = t, 0, uint32(copied)
	}
}

func (c *roundCursor) receive(rec *Record) outcome {
	t, left := c.top, c.runEnd-c.runAt
	if left < c.prefix || t.next == t.head {
		return c.receiveAny(rec)
	}
	record := unsafe.Add(unsafe.Pointer(&c.run), c.runAt)
	pre := prefix{length: *(*uint32)(record), publisher: *(*uint32)(unsafe.Add(record, 4))}
	if pre.length > c.geometry.config.maxSize || pre.length > left-c.prefix {
		return c.receiveAny(rec)
	}
	if c.prefix > 8 {
		pre.time = *(*uint64)(unsafe.Add(record, 8))
	}
	size := align8(c.prefix + pre.length)
	c.runAt += size
	t.at.offset += size
	t.at.count++
	c.deliver(t, pre, rec)
	copy(rec.room(pre.length), unsafe.Slice((*byte)(unsafe.Add(record, c.prefix)), pre.length))
	return received
}

func (c *roundCursor) receiveAny(rec *Record) outcome {
	c.runAt = c.runEnd
	for rounds := spareRounds; ; {
		// In a flush, only after all that the other lanes have; otherwise not after a repair.
		if c.damaged && !(c.flushing && len(c.round) > 0) {
			c.damaged = false
			if c.flushing || atomic.LoadUint64(&c.header.repairs) == c.repairs {
				return damaged
			}
		}
		if len(c.round) == 0 {
			if rounds--; c.flushing || rounds < 0 {
				return nothing
			}
			if result := c.beginRound(); result != received {
				return result
			}
			continue
		}
		top := &c.round[0]
		switch pre, key, result := c.locateInRound(top.track); {
		case c.mustLeap():
			c.sortRound()
		case result != received:
			heap.Pop(&c.round)
		case key != top.key:
			top.key = key
			heap.Fix(&c.round, 0)
		case c.take(top.track, pre, rec):
			if c.merges {
				rec.Late = key < c.latest || key != pre.time
				c.latest = max(c.latest, key)
			} else {
				c.copyRun(top.track, pre)
			}
			return received
		}
	}
}
