// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"container/heap"

	"golang.org/x/sys/unix"
)

// A time that is this far ahead of the clock is junk, and must not hold up its lane.
const futureNs = 1_000_000_000

// A mergingCursor reads the lanes of a channel oldest first.
//
// It reads the clock, then the heads, and delivers the messages that are "ripe": no younger
// than the horizon, which is that reading less half the merge delay. A task has committed one
// message before it stamps its next, so heads that show the second show the first too.
type mergingCursor struct {
	*lanesCursor
	horizon uint64
	latest  uint64 // the time of the youngest message delivered
	ripe    candidates
}

// A candidate is a lane with the time of its next message, or of one taken or lost since.
type candidate struct {
	*track
	time uint64
}

// candidates is a heap that only shrinks, so it needs no Push.
type candidates []candidate

func (c *candidates) Len() int           { return len(*c) }
func (c *candidates) Less(i, j int) bool { return (*c)[i].time < (*c)[j].time }
func (c *candidates) Swap(i, j int)      { (*c)[i], (*c)[j] = (*c)[j], (*c)[i] }
func (c *candidates) Push(any)           { panic("karena: candidates are only gathered") }
func (c *candidates) Pop() any           { *c = (*c)[:len(*c)-1]; return nil }

func newMergingCursor(lanes *lanesCursor) *mergingCursor {
	return &mergingCursor{lanesCursor: lanes, ripe: make(candidates, 0, len(lanes.tracks))}
}

// now is on the clock of the messages, whatever our time namespace.
func (c *mergingCursor) now() uint64 {
	var now unix.Timespec
	unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	return uint64(now.Nano() - c.request.clockOffsetNs)
}

// locateRipe is locate for a ripe message. It adds the time to sort by.
func (c *mergingCursor) locateRipe(t *track) (prefix, uint64, outcome) {
	pre, result := c.locate(t)
	switch {
	case result != received || pre.time <= c.horizon:
		return pre, pre.time, result
	case pre.time-c.horizon <= futureNs || pre.time <= c.now()+futureNs:
		return pre, 0, nothing
	}
	return pre, 0, received
}

// gather moves the horizon, and collects the lanes that have a ripe message.
func (c *mergingCursor) gather() outcome {
	now := c.now()
	c.horizon = now - min(now, uint64(c.request.mergeDelayUs)*1000/2)
	if result := c.poll(); result != received {
		return result
	}
	otherwise := nothing
	for _, t := range c.watched {
		switch _, time, result := c.locateRipe(t); result {
		case received:
			c.ripe = append(c.ripe, candidate{t, time})
		case damaged:
			otherwise = damaged
		}
	}
	if len(c.ripe) == 0 {
		return otherwise
	}
	heap.Init(&c.ripe)
	return received
}

func (c *mergingCursor) receive(rec *Record) outcome {
	for rounds := 2*len(c.tracks) + spareRounds; rounds > 0; rounds-- {
		if len(c.ripe) == 0 {
			if result := c.gather(); result != received {
				return result
			}
		}
		oldest := &c.ripe[0]
		switch pre, time, result := c.locateRipe(oldest.track); {
		case result != received:
			heap.Pop(&c.ripe)
		case time != oldest.time:
			oldest.time = time
			heap.Fix(&c.ripe, 0)
		case c.take(oldest.track, pre, rec):
			rec.Late = time < c.latest || time != pre.time
			c.latest = max(c.latest, time)
			return received
		}
	}
	return nothing
}
