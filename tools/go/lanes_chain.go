// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import "sync/atomic"

// A pool is the blocks of a channel with lanes. Each lane writes a chain of them, and any may
// be reused at any moment: its id changes first. Documentation/lanes.rst has the protocol.
type pool struct {
	*subscription
	control   *lanesControl
	table     []laneState
	blocks    []lanesBlock
	ring      []uint64 // the full blocks, oldest first from the hand
	data      []byte
	blockSize uint32
	prefix    uint32 // bytes before each message's own
}

// A place is where message count begins, for as long as the block has that id.
type place struct {
	id, count     uint64
	block, offset uint32
}

// A prefix is what comes before a message's bytes.
type prefix struct {
	length, publisher uint32
	time              uint64
}

func align8(n uint32) uint32 { return (n + 7) &^ 7 }

func laneOfID(id uint64) uint32 { return uint32(id%lanesIDStep) - 1 }

func (p *pool) bytesAt(at *place) []byte {
	start := uint64(at.block) * uint64(p.blockSize)
	return p.data[start+uint64(at.offset) : start+uint64(p.blockSize)]
}

func (p *pool) stillThere(at *place) bool {
	p.afterCopy()
	return atomic.LoadUint64(&p.blocks[at.block].id) == at.id
}

func (p *pool) hasRoomForPrefix(at *place) bool { return at.offset+p.prefix <= p.blockSize }

// peek loads the prefix at a place. The caller checks that the block is still there.
func (p *pool) peek(at *place) (pre prefix, ok bool) {
	if !p.hasRoomForPrefix(at) {
		return pre, false
	}
	bytes := p.bytesAt(at)
	pre.length, pre.publisher = loadRecord(&bytes[0])
	if p.prefix > 8 {
		pre.time = atomic.LoadUint64(&arrayAt[uint64](bytes, 8, 1)[0])
	}
	return pre, pre.length <= p.geometry.config.maxSize
}

// firstIn is the first message that begins in a block, if the block has that id.
func (p *pool) firstIn(block uint32, id uint64) (place, bool) {
	if block >= uint32(len(p.blocks)) {
		return place{}, false
	}
	b := &p.blocks[block]
	first := place{id, atomic.LoadUint64(&b.count), block, atomic.LoadUint32(&b.start)}
	sound := first.count <= countMax && first.offset <= p.blockSize && first.offset%8 == 0
	return first, p.stillThere(&first) && sound
}

// follow is the first message of the next block in the chain.
func (p *pool) follow(from *place) (place, bool) {
	if from.id == 0 {
		return place{}, false
	}
	return p.firstIn(atomic.LoadUint32(&p.blocks[from.block].next), from.id+lanesIDStep)
}

// walk steps over messages within one block, up to message count.
func (p *pool) walk(at *place, count uint64) bool {
	for at.count < count {
		pre, ok := p.peek(at)
		if !ok || align8(p.prefix+pre.length) > p.blockSize-at.offset {
			return false
		}
		at.offset += align8(p.prefix + pre.length)
		at.count++
	}
	return true
}

// copyOut fills to with the message at a place, and returns the place after it.
func (p *pool) copyOut(at place, to []byte) (place, bool) {
	after := at.count + 1
	at.offset += p.prefix
	for {
		piece := copy(to, p.bytesAt(&at))
		if !p.stillThere(&at) {
			return at, false
		}
		if to = to[piece:]; len(to) == 0 {
			at.offset += align8(uint32(piece))
			at.count = after
			return at, true
		}
		next, ok := p.follow(&at)
		if !ok || next.count != after {
			return at, false
		}
		at = next
		at.offset = 0
	}
}

// A search is how looking for a block ended.
type search int

const (
	found search = iota
	absent
	raced // with a writer: look again
	spoiled
)

// lastBlock finds the block that a lane is filling. The lane has reached head.
func (p *pool) lastBlock(lane uint32, head uint64) (place, search) {
	shared := &p.table[lane]
	block := atomic.LoadUint32(&shared.block)
	switch {
	case block == lanesNoBlock && atomic.LoadUint64(&shared.floor) >= head:
		return place{}, absent
	case block >= uint32(len(p.blocks)):
		return place{}, spoiled
	}
	id := atomic.LoadUint64(&p.blocks[block].id)
	if atomic.LoadUint32(&shared.block) != block || id == lanesIDOpening {
		return place{}, raced
	}
	most := uint64(p.blockSize / p.prefix)
	// A repair has emptied it. Its writer may have gone on in it for a moment.
	if id == 0 && atomic.LoadUint32(&p.blocks[block].home) == lanesHeld+lane && p.stillThere(&place{block: block}) {
		if head > atomic.LoadUint64(&shared.floor)+most {
			return place{}, spoiled
		}
		return place{}, absent
	}
	last, ok := p.firstIn(block, id)
	ok = ok && laneOfID(id) == lane
	switch {
	case !ok && !p.stillThere(&last):
		return last, raced
	case !ok || head > last.count+most:
		return last, spoiled
	}
	return last, found
}

// isOnward says whether a message begins at first, in a later block than the one with id left.
func (p *pool) isOnward(first *place, left uint64) bool {
	return p.hasRoomForPrefix(first) && (left == 0 || before(left, first.id))
}

// searchRing looks among a lane's full blocks between those with ids left and last. It picks
// the latest that begins with message next or an earlier one, or else the oldest. The first
// leap entries are left out.
func (p *pool) searchRing(lane, leap uint32, next, left, last uint64) (best place, some bool) {
	hand := int(atomic.LoadUint64(&p.control.hand) % uint64(len(p.ring)))
	for i := int(leap); i < len(p.ring); i++ {
		entry := atomic.LoadUint64(&p.ring[(hand+i)%len(p.ring)])
		block := uint32(entry & lanesNoBlock)
		if uint32(entry>>entryLaneShift&entryLaneMask) != lane || block >= uint32(len(p.blocks)) {
			continue
		}
		first, ok := p.firstIn(block, atomic.LoadUint64(&p.blocks[block].id))
		if !ok || laneOfID(first.id) != lane || !p.isOnward(&first, left) || !before(first.id, last) {
			continue
		}
		if !some || (first.count <= next && before(best.id, first.id)) {
			best, some = first, true
		}
		if first.count > next {
			break
		}
	}
	return best, some
}

// seek finds the best block for a track's next message, after the one that it has left.
func (p *pool) seek(t *track, leap uint32) (place, search) {
	lane, next, left := t.lane, t.next, t.at.id
	last, result := p.lastBlock(lane, t.head)
	if result != found {
		return last, result
	}
	onward := p.isOnward(&last, left)
	if last.count > next || !onward {
		if best, ok := p.searchRing(lane, leap, next, left, last.id); ok {
			return best, found
		}
	}
	if !onward {
		return last, absent
	}
	return last, found
}
