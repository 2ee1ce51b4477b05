// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"sync/atomic"
	"unsafe"
)

// A track is a reader's position in one lane.
type track struct {
	lane     uint32
	watched  bool
	next     uint64 // the count of the message that it wants; never past head
	head     uint64 // at the last poll
	gap      uint64 // lost, and not yet reported
	at       place  // with an offset of a whole block, the way on has yet to be found
	lappedAt uint64 // the hand when it last found its message gone; 0 if never
}

// A lanesCursor keeps a track in each lane of a channel. It polls only those that it watches:
// an idle lane rings its group's bell, and then the channel's, before it publishes again.
type lanesCursor struct {
	pool
	tracks   []track
	watched  []*track
	bell     uint64
	bells    []uint64
	repairs  uint64
	badHead  bool   // the last poll met one that cannot be right
	gaps     bool   // some track may have one
	strikes  uint32 // times in a row that it has been lapped again
	leap     uint32 // of the oldest blocks, how many it is about to leave out
	lappedAt uint64 // the latest of the tracks'
}

func newLanesCursor(s *subscription) *lanesCursor {
	g := &s.geometry
	lanes := channelNesting*g.nrCPUs + g.config.maxPublishers
	tier := &g.tiers[0]
	c := &lanesCursor{
		pool: pool{
			subscription: s,
			control:      &arrayAt[lanesControl](s.region, g.sharedOffset, 1)[0],
			table:        arrayAt[laneState](s.region, g.sharedOffset+uint64(unsafe.Sizeof(lanesControl{})), lanes),
			blocks:       arrayAt[lanesBlock](s.region, g.blocksOffset, g.nrBlocks),
			ring:         arrayAt[uint64](s.region, g.ringOffset, g.nrBlocks),
			data:         s.region[tier.offset:][:uint64(g.nrBlocks)*uint64(tier.blockSize)],
			blockSize:    tier.blockSize,
			prefix:       8 + flagIf(g.config.flags&channelTime != 0, 8),
		},
		tracks: make([]track, lanes),
		bells:  make([]uint64, (lanes+lanesGroup-1)/lanesGroup),
	}
	c.watched = make([]*track, 0, lanes)
	for i := range c.tracks {
		c.tracks[i].lane = uint32(i)
	}
	c.startOver()
	c.answerBells(true)
	c.poll()
	c.begin()
	return c
}

// begin puts each track at its head, less the history. What has gone already is no loss.
func (c *lanesCursor) begin() {
	sum := c.geometry.config.firstSeq
	for _, t := range c.watched {
		// The only place to resume at is the beginning.
		if c.request.flags&subscribeResume == 0 {
			t.next = t.head - min(t.head, c.request.history)
			c.locate(t)
			t.gap, t.lappedAt = 0, 0
		}
		sum += t.next
	}
	c.page.nextSeq, c.page.lost = sum, 0
}

// startOver follows a repair: ids start anew, and junk may have led a track past its head.
func (c *lanesCursor) startOver() {
	c.repairs = atomic.LoadUint64(&c.header.repairs)
	for i := range c.tracks {
		t := &c.tracks[i]
		next := min(t.next, atomic.LoadUint64(&c.table[i].head))
		c.page.nextSeq -= t.next - next
		t.next = next
		t.at, t.lappedAt = place{offset: c.blockSize}, 0
	}
	c.strikes, c.leap = 0, 0
}

func (c *lanesCursor) answerBells(all bool) {
	c.bell = atomic.LoadUint64(&c.control.bell)
	for group := range c.bells {
		bell := atomic.LoadUint64(&c.control.bells[group])
		if !all && bell == c.bells[group] {
			continue
		}
		c.bells[group] = bell
		for lane := group * lanesGroup; lane < min((group+1)*lanesGroup, len(c.tracks)); lane++ {
			if t := &c.tracks[lane]; !t.watched && t.lane%max(c.request.readers, 1) == c.request.reader {
				t.watched = true
				c.watched = append(c.watched, t)
			}
		}
	}
}

// poll loads the heads. It gives received if some lane has messages.
func (c *lanesCursor) poll() outcome {
	if atomic.LoadUint64(&c.header.repairs) != c.repairs {
		c.startOver()
	}
	if atomic.LoadUint64(&c.control.bell) != c.bell {
		c.answerBells(false)
	}
	result, kept := nothing, c.watched[:0]
	c.badHead = false
	for _, t := range c.watched {
		// The alarm first: an idle lane's head does not move before the bells have.
		idle := atomic.LoadUint64(&c.table[t.lane].alarm) == laneIdle
		head := atomic.LoadUint64(&c.table[t.lane].head)
		switch {
		case head > countMax || head < t.next:
			t.head, c.badHead = t.next, true
			if result == nothing {
				result = damaged
			}
		case head > t.next:
			t.head, result = head, received
		default:
			t.head, t.watched = head, !idle
		}
		if t.watched {
			kept = append(kept, t)
		}
	}
	c.watched = kept
	return result
}

func (c *lanesCursor) loseUntil(t *track, count uint64) {
	if count <= t.next {
		return
	}
	lost := count - t.next
	t.next = count
	t.gap += lost
	c.gaps = true
	c.page.nextSeq += lost
	c.page.lost += lost
}

// noteLap follows the lapping of a track. It goes on in the block that is reused next, so a reader
// that is too slow would spend its time seeking. If it happens again and again, the reader
// leaves out the oldest blocks: twice as many each time, up to half of the pool.
func (c *lanesCursor) noteLap(t *track) {
	const freeStrikes, maxStrikes = 3, 24
	hand, all := atomic.LoadUint64(&c.control.hand), uint64(len(c.blocks))
	if hand-c.lappedAt >= all {
		c.strikes = 0
	}
	if t.lappedAt != 0 && hand != t.lappedAt && hand-t.lappedAt < all && c.leap == 0 {
		c.strikes = min(c.strikes+1, maxStrikes)
		c.leap = min(1<<c.strikes>>(freeStrikes+1), uint32(all/2))
	}
	c.lappedAt, t.lappedAt = hand, hand
}

// moveOn leaves a track's block for a later one, not among the pool's leap oldest.
// It reports false if the lane is damaged.
func (c *lanesCursor) moveOn(t *track, leap uint32) bool {
	t.at.offset = c.blockSize
	first, ok := c.follow(&t.at)
	result := found
	if leap != 0 || !ok || !c.hasRoomForPrefix(&first) {
		first, result = c.seek(t, leap)
		if result == found && first.count > t.next {
			c.noteLap(t)
		}
	}
	switch {
	// A block with no message before the head may yet be started afresh.
	case result == absent || (result == found && first.count >= t.head):
		c.loseUntil(t, t.head)
	case result == found:
		c.loseUntil(t, first.count)
		if !c.walk(&first, t.next) {
			first.offset = c.blockSize
		}
		t.at = first
	}
	return result != spoiled
}

// locate puts a track on the next message that is left, and loads its prefix.
func (c *lanesCursor) locate(t *track) (prefix, outcome) {
	// Enough to pass each block, so only a writer that is ahead can use them up.
	for rounds := len(c.blocks) + spareRounds; rounds > 0 && t.next < t.head; rounds-- {
		if pre, ok := c.peek(&t.at); ok && c.stillThere(&t.at) {
			return pre, received
		}
		if !c.moveOn(t, 0) {
			return prefix{}, damaged
		}
	}
	return prefix{}, nothing
}

// take delivers the message that locate has found, unless it has gone since.
func (c *lanesCursor) take(t *track, pre prefix, rec *Record) bool {
	after, ok := c.copyOut(t.at, rec.room(pre.length))
	if !ok {
		t.at.offset = c.blockSize
		return false
	}
	t.at = after
	c.deliver(t, pre, rec)
	return true
}

func (c *lanesCursor) deliver(t *track, pre prefix, rec *Record) {
	rec.Seq, rec.Lost, rec.Failed = c.geometry.config.firstSeq+t.next, t.gap, 0
	rec.Time, rec.Publisher, rec.Lane, rec.Late = pre.time, pre.publisher, t.lane, false
	t.gap = 0
	t.next++
	c.page.received++
	c.page.nextSeq++
}

func (c *lanesCursor) takeGap(rec *Record) {
	for i := 0; c.gaps && i < len(c.tracks); i++ {
		if t := &c.tracks[i]; t.gap != 0 {
			rec.Seq, rec.Lost, rec.Lane = c.geometry.config.firstSeq+t.next, t.gap, t.lane
			t.gap = 0
			return
		}
	}
	c.gaps = false
}
