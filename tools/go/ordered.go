// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"math/bits"
	"sort"
	"sync/atomic"
)

// Rounds beyond one for each entry, after which a receive that only loses gives way.
const spareRounds = 1024

// An orderedCursor reads an ordered channel. Documentation/abi.rst has the protocol.
type orderedCursor struct {
	*subscription
	ring     []uint64
	blocks   []channelBlock
	tiers    []channelTier
	lapShift uint8
	next     uint64
	repairs  uint64
	gap      uint64 // lost, and not yet reported
	flushing bool
	flushEnd uint64
}

func newOrderedCursor(s *subscription) *orderedCursor {
	g := &s.geometry
	return &orderedCursor{
		subscription: s,
		ring:         arrayAt[uint64](s.region, g.ringOffset, g.config.capacity),
		blocks:       arrayAt[channelBlock](s.region, g.blocksOffset, g.nrBlocks),
		tiers:        g.tiers[:g.nrTiers],
		lapShift:     uint8(bits.TrailingZeros32(g.config.capacity)),
		next:         s.request.seq,
		repairs:      s.request.repairs,
	}
}

func (c *orderedCursor) lose(count uint64) {
	c.next += count
	c.gap += count
	c.page.nextSeq = c.next
	c.page.lost += count
}

func (c *orderedCursor) passRepair() {
	c.repairs = atomic.LoadUint64(&c.header.repairs)
	first := atomic.LoadUint64(&c.header.repairSeq)
	if first-c.next <= countMax {
		c.lose(first - c.next)
		return
	}
	c.next = first
	c.page.nextSeq = first
}

func (c *orderedCursor) tierOf(block uint32) *channelTier {
	for i := range c.tiers {
		if tier := &c.tiers[i]; block-tier.firstBlock < tier.nrBlocks {
			return tier
		}
	}
	return nil
}

func (c *orderedCursor) receive(rec *Record) outcome {
	for rounds := len(c.ring) + spareRounds; rounds > 0; rounds-- {
		if c.flushing && !before(c.next, c.flushEnd) {
			return nothing
		}
		entry, laps := c.lapsAt(c.next)
		if laps != 0 {
			switch {
			case atomic.LoadUint64(&c.header.repairs) != c.repairs:
				c.passRepair()
			case laps == -1:
				return nothing
			case laps < 0:
				return damaged
			default:
				c.lose(uint64(laps-1)*uint64(len(c.ring)) + 1)
			}
			continue
		}

		block, offset := uint32(entry)>>offsetBits, uint32(entry)%(1<<offsetBits)*8
		intact := false
		if tier := c.tierOf(block); tier != nil && offset < tier.blockSize {
			at := tier.offset + uint64(block-tier.firstBlock)*uint64(tier.blockSize) + uint64(offset)
			length, publisher := loadRecord(&c.region[at])
			if length <= tier.maxSize && offset+8+length <= tier.blockSize {
				rec.Publisher = publisher
				copy(rec.room(length), c.region[at+8:at+8+uint64(length)])
				c.afterCopy()
				intact = !before(c.next, atomic.LoadUint64(&c.blocks[block].floor))
			}
		}
		switch {
		case atomic.LoadUint64(&c.header.repairs) != c.repairs:
			c.passRepair()
		case !intact:
			c.lose(1)
		default:
			rec.Seq, rec.Lost = c.next, c.gap
			rec.Failed, rec.Time, rec.Lane, rec.Late = 0, 0, 0, false
			c.gap = 0
			c.next++
			c.page.nextSeq = c.next
			c.page.received++
			return received
		}
	}
	return nothing
}

// lapsAt is how many laps the ring is ahead of message seq: 0 if it has that, and -1 just before.
func (c *orderedCursor) lapsAt(seq uint64) (entry uint64, laps int32) {
	entry = atomic.LoadUint64(&c.ring[seq&uint64(len(c.ring)-1)])
	return entry, int32(uint32(entry>>32) - uint32(seq>>(c.lapShift&63)) - tagSalt)
}

// flush finds the head: within the lap that follows the latest message in our own entry.
func (c *orderedCursor) flush(on bool) bool {
	if atomic.LoadUint64(&c.header.repairs) != c.repairs {
		c.passRepair()
	}
	_, laps := c.lapsAt(c.next)
	from := c.next + uint64(max(laps, 0))*uint64(len(c.ring))
	c.flushing = on
	c.flushEnd = from + uint64(sort.Search(len(c.ring), func(i int) bool {
		_, laps := c.lapsAt(from + uint64(i))
		return laps < 0
	}))
	return laps >= -1 || atomic.LoadUint64(&c.header.repairs) != c.repairs
}

func (c *orderedCursor) takeGap(rec *Record) {
	rec.Seq, rec.Lost = c.next, c.gap
	c.gap = 0
}
