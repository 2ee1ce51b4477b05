// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"errors"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

var (
	// ErrClosed is what a closed Reader or Consumer returns.
	ErrClosed = os.ErrClosed
	// ErrFlushed follows the messages that were there when Flush was called.
	ErrFlushed = errors.New("karena: the reader was flushed")
	// ErrUnlinked says that the channel's name is gone, or is another channel's. See ReportUnlink.
	ErrUnlinked = explain(unix.ESTALE, "karena: the channel has lost its name")
	// ErrLost comes with a Record that has counts and no message. See ReportLosses.
	ErrLost = errors.New("karena: messages were lost")
	// ErrDamaged says that a publisher has written over the channel. Reading can go on after a repair.
	ErrDamaged = explain(unix.EUCLEAN, `karena: the channel is damaged; run "karena repair"`)
)

// A Record is one message.
type Record struct {
	RawSample []byte
	// Seq is its number in the channel or, with lanes, in its lane.
	Seq uint64
	// Lost counts the messages just before it that this reader was too slow for.
	Lost uint64
	// Failed counts publishes that have failed. It is set only with ErrLost.
	Failed uint64
	// Time is that of bpf_ktime_get_ns() at its commit, in a channel with Time.
	Time uint64
	// Publisher is 0 for a BPF program.
	Publisher uint32
	// Lane is as a rule the CPU that a BPF program published on.
	Lane uint32
	// Late says that a merging reader has already delivered a younger message.
	Late bool
}

// room gives RawSample that length.
func (rec *Record) room(length uint32) []byte {
	if uint(length) > uint(cap(rec.RawSample)) {
		rec.RawSample = make([]byte, length, align8(length))
	}
	rec.RawSample = rec.RawSample[:length]
	return rec.RawSample
}

// ReaderOptions say where a reader begins and when it is woken. All may be zero.
type ReaderOptions struct {
	// History begins up to this many messages back; with lanes, in each lane.
	History uint64
	// Resume begins at message Seq of an ordered channel. Those that have gone count as lost.
	Resume bool
	Seq    uint64
	// Batch wakes a blocked reader only once this many messages wait, or one has for MaxDelay.
	Batch    uint32
	MaxDelay time.Duration
	// ReportLosses has a read that finds no message return ErrLost if publishes have failed,
	// or if messages were lost and none has come since to say so.
	ReportLosses bool
	// ReportUnlink has a read that finds no message return ErrUnlinked once the channel is.
	ReportUnlink bool
	// Merge delivers the lanes of a channel with Time oldest first. It waits up to MergeDelay
	// for a publisher that was interrupted.
	Merge      bool
	MergeDelay time.Duration
	// Share of Shares readers has the lanes whose number is Share modulo Shares.
	Share, Shares uint32
}

func microseconds(d time.Duration) uint64 {
	return uint64(d/time.Microsecond) + uint64(flagIf(d%time.Microsecond != 0, 1))
}

func (o *ReaderOptions) check(c *Channel) error {
	var wrong string
	switch {
	case o.MaxDelay < 0 || o.MergeDelay < 0 || microseconds(max(o.MaxDelay, o.MergeDelay)) > channelMaxDelayUs:
		wrong = "MaxDelay and MergeDelay can be from 0 to a minute"
	case o.Resume && o.History != 0:
		wrong = "give only one of History and Resume"
	case !o.Resume && o.Seq != 0:
		wrong = "Seq needs Resume"
	case o.Resume && c.HasLanes() && o.Seq != c.layout.geometry.config.firstSeq:
		wrong = "each lane has its own numbers, so Resume can only begin at the first; use History"
	case o.Batch > 1 && o.MaxDelay == 0:
		wrong = "Batch needs MaxDelay, or a lone message would never arrive"
	case o.Merge && c.layout.geometry.config.flags&channelTime == 0:
		wrong = "Merge needs a channel with Lanes and Time"
	case !o.Merge && o.MergeDelay != 0:
		wrong = "MergeDelay needs Merge"
	case o.Share >= max(o.Shares, 1):
		wrong = "Share must be less than Shares"
	case o.Shares > 1 && !c.HasLanes():
		wrong = "Shares needs a channel with Lanes"
	default:
		return nil
	}
	return explain(unix.EINVAL, "%s", wrong)
}

func (o *ReaderOptions) request(c *Channel) channelSubscribe {
	request := channelSubscribe{
		flags: flagIf(o.Resume, subscribeResume) | flagIf(o.ReportLosses, subscribeLosses) |
			flagIf(o.Merge, subscribeMerge) | flagIf(c.HasLanes(), subscribeLanes) |
			flagIf(o.ReportUnlink, subscribeUnlinked),
		history:      o.History,
		seq:          o.Seq,
		batch:        o.Batch,
		maxDelayUs:   uint32(microseconds(o.MaxDelay)),
		mergeDelayUs: uint32(microseconds(o.MergeDelay)),
	}
	if c.HasLanes() {
		request.reader, request.readers = o.Share, o.Shares
	}
	return request
}

var subscribeCauses = causes{
	unix.EUSERS:  "it has all its subscribers; end one, or create it with a greater MaxSubscribers",
	unix.ERANGE:  "it has not come as far as Seq, or began later",
	unix.EUCLEAN: `it is damaged; run "karena repair"`,
}

// An outcome is how an attempt to receive ended.
type outcome int

const (
	received outcome = iota
	nothing
	damaged
)

// A cursor reads one form of channel, and keeps the subscriber's page up to date.
type cursor interface {
	receive(rec *Record) outcome
	// takeGap fills in a loss that no message has reported yet, if there is one.
	takeGap(rec *Record)
	// flush has receive give what has been published and no more, or ends that. False if damaged.
	flush(on bool) bool
}

// A Reader receives each message of a channel, as cilium/ebpf's ringbuf.Reader does from a
// ring buffer. Its methods can be called from any goroutine.
type Reader struct {
	reading        sync.Mutex // held for a whole read, also while it blocks
	cursor         cursor     // nil once closed
	flushEnds      error      // not nil during a flush
	flushWanted    atomic.Bool
	failedAtFlush  uint64
	failedReported uint64
	shared         *subscription

	waiter // its lock also keeps the mappings, and guards what follows
	// Values of the channel's count of failed publishes.
	failedAtJoin, failedSeen uint64
}

// NewReader subscribes to a channel. The reader has its own reference to it. opts may be nil.
func NewReader(c *Channel, opts *ReaderOptions) (*Reader, error) {
	const what = "subscribe to channel"
	if opts == nil {
		opts = &ReaderOptions{}
	}
	if err := opts.check(c); err != nil {
		return nil, failure(err, what, c.name)
	}
	s := &subscription{request: opts.request(c)}
	if err := s.open(c); err != nil {
		return nil, failure(subscribeCauses.of(err), what, c.name)
	}
	failed := s.page.failed
	r := &Reader{shared: s, failedAtJoin: failed, failedSeen: failed, failedReported: failed}
	if err := r.waiter.open(); err != nil {
		s.close()
		return nil, failure(err, what, c.name)
	}
	if c.HasLanes() {
		r.cursor = newRoundCursor(s)
	} else {
		r.cursor = newOrderedCursor(s)
	}
	runtime.SetFinalizer(r, (*Reader).Close)
	return r, nil
}

// Read returns the next message, and blocks until there is one. Its errors are ErrClosed,
// os.ErrDeadlineExceeded, ErrFlushed, ErrUnlinked, ErrLost and ErrDamaged.
func (r *Reader) Read() (Record, error) {
	var rec Record
	err := r.ReadInto(&rec)
	return rec, err
}

// ReadInto is Read into rec. It allocates only if RawSample has too little capacity.
func (r *Reader) ReadInto(rec *Record) error {
	r.reading.Lock()
	result := nothing
	if r.cursor != nil && !r.flushWanted.Load() {
		result = r.cursor.receive(rec)
	}
	if result == received {
		r.reading.Unlock()
		return nil
	}
	return r.readSlowly(rec, result == damaged)
}

// readSlowly takes over the lock.
func (r *Reader) readSlowly(rec *Record, isDamaged bool) error {
	defer r.reading.Unlock()
	for needsRepair := false; r.cursor != nil; {
		if r.flushWanted.Swap(false) {
			r.beginFlush(ErrFlushed)
		}
		result := damaged
		if !isDamaged {
			result = r.cursor.receive(rec)
		}
		if result == received {
			return nil
		}
		// The buffer may have a copy that turned out to be torn.
		*rec = Record{RawSample: rec.RawSample[:0]}
		if result == damaged || needsRepair {
			r.endFlush()
			return ErrDamaged
		}
		if r.reportLosses(rec) {
			return ErrLost
		}
		err := r.flushEnds
		if err != nil {
			r.endFlush()
			return err
		}
		if r.shared.isUnlinked() {
			r.beginFlush(ErrUnlinked)
			continue
		}
		if needsRepair, err = r.wait(); err != nil {
			return err
		}
	}
	return ErrClosed
}

func (r *Reader) beginFlush(ends error) {
	r.control.Lock()
	r.flushEnds, r.failedAtFlush = ends, r.lookAtFailures()
	r.control.Unlock()
	if !r.cursor.flush(true) {
		r.flushEnds = ErrDamaged
	}
}

func (r *Reader) endFlush() {
	r.flushEnds = nil
	r.cursor.flush(false)
}

// lookAtFailures needs the control lock. The channel's count can dip; ours never does.
func (r *Reader) lookAtFailures() uint64 {
	r.failedSeen = max(r.failedSeen, r.shared.failed())
	return r.failedSeen
}

func (r *Reader) reportLosses(rec *Record) bool {
	if r.shared.request.flags&subscribeLosses == 0 {
		return false
	}
	// Failures may never cease, and a flush must end.
	failed := r.failedAtFlush
	if r.flushEnds == nil {
		r.control.Lock()
		failed = r.lookAtFailures()
		r.control.Unlock()
	}

	r.cursor.takeGap(rec)
	rec.Failed = failed - r.failedReported
	r.failedReported = failed
	r.shared.page.failed = failed
	return rec.Lost != 0 || rec.Failed != 0
}

// wait blocks until another attempt to receive is due.
func (r *Reader) wait() (needsRepair bool, err error) {
	r.control.Lock()
	defer r.control.Unlock()
	if r.flushWanted.Load() && !r.closed {
		return false, nil
	}
	events, err := r.block(r.shared.fd)
	return events&unix.POLLERR != 0, err
}

// SetDeadline sets when reads, one that is blocked included, stop waiting for a message.
// Messages that are there are still returned. The zero time means never.
func (r *Reader) SetDeadline(t time.Time) {
	r.interrupt(func() { r.until = t })
}

// Flush has reads return the messages that are there, without waiting for a batch or a merge, and
// then ErrFlushed once, however fast publishers go on.
func (r *Reader) Flush() error {
	return r.interrupt(func() { r.flushWanted.Store(true) })
}

// Close ends the subscription, and has a blocked read return ErrClosed.
func (r *Reader) Close() error {
	if r.interrupt(func() { r.closed = true }) != nil {
		return nil
	}
	runtime.SetFinalizer(r, nil)
	r.reading.Lock()
	defer r.reading.Unlock()
	r.cursor = nil
	unix.Close(r.doorbell)
	return r.shared.close()
}

// Stats are a reader's counts since it subscribed. Once it has caught up, Received plus Lost
// is the number of messages published.
type Stats struct {
	Received uint64
	// Lost counts the messages that it was too slow for.
	Lost uint64
	// Failed counts the messages that publishers failed to publish.
	Failed uint64
}

// Stats returns the reader's counts. It does not wait for a read that is blocked.
func (r *Reader) Stats() (Stats, error) {
	r.control.Lock()
	defer r.control.Unlock()
	if r.closed {
		return Stats{}, ErrClosed
	}
	return Stats{
		Received: atomic.LoadUint64(&r.shared.page.received),
		Lost:     atomic.LoadUint64(&r.shared.page.lost),
		Failed:   r.lookAtFailures() - r.failedAtJoin,
	}, nil
}
