// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"math/rand"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestMessagesArriveWholeAndInOrder(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		c := f.channel(t, 1<<20)
		r := f.reader(t, c, ReaderOptions{})
		next := uint64(0)
		// Several times round the channel.
		for round := 0; round < 12; round++ {
			burst{first: next, count: 150}.to(c)
			drain(t, r, func(rec *Record) {
				equal(t, numberOf(t, rec), next)
				equal(t, uint64(len(rec.RawSample)), next*37%512*8+8)
				equal(t, [2]uint64{rec.Seq, rec.Lost}, [2]uint64{next, 0})
				equal(t, rec.Time != 0, f.merged)
				next++
			})
		}
		equal(t, must(r.Stats()), Stats{Received: 12 * 150})
	})
}

func TestMessagesOfAProcessArriveToo(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		r := f.reader(t, f.channel(t, 1<<20), ReaderOptions{})
		pub := exec.Command("karena", "pub", t.Name())
		pub.Stdin = strings.NewReader("odd\n\nlast\n")
		must(0, pub.Run())
		for _, want := range []string{"odd", "", "last"} {
			rec := must(r.Read())
			equal(t, string(rec.RawSample), want)
			equal(t, rec.Publisher != 0, true)
		}
	})
}

func TestASlowReaderLearnsWhatItLost(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		const count = 5000
		c := f.channel(t, 128<<10)
		r := f.reader(t, c, ReaderOptions{})
		burst{count: count, words: 25}.to(c)
		next := uint64(0)
		drain(t, r, func(rec *Record) {
			equal(t, numberOf(t, rec), next+rec.Lost)
			next += rec.Lost + 1
		})
		equal(t, next, count)
		stats := must(r.Stats())
		equal(t, stats.Received+stats.Lost == count && stats.Lost > 0 && stats.Received > 100, true)

		var shown struct {
			Subscribers []struct{ Received, Lost, Lag uint64 }
		}
		command(&shown, "stats", t.Name())
		equal(t, shown.Subscribers[0], struct{ Received, Lost, Lag uint64 }{stats.Received, stats.Lost, 0})
	})
}

func TestLossesAreExactWhileWritersOvertakeTheReader(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		const writers, each = 2, 20000
		c := f.channel(t, 64<<10)
		r := f.reader(t, c, ReaderOptions{})
		var running sync.WaitGroup
		for cpu := uint64(0); cpu < writers; cpu++ {
			running.Add(1)
			go func(cpu uint64) {
				defer running.Done()
				for done := uint64(0); done < each; done += 1000 {
					burst{cpu: cpu, first: cpu<<32 + done, count: 1000}.to(c)
				}
			}(cpu)
		}
		go func() {
			running.Wait()
			r.Flush()
		}()
		defer running.Wait()

		var rec Record
		var least [writers]uint64
		nextSeq := map[uint32]uint64{}
		for {
			err := r.ReadInto(&rec)
			if err != nil {
				equal(t, err, ErrFlushed)
				break
			}
			number := numberOf(t, &rec)
			equal(t, uint64(len(rec.RawSample)), number*37%512*8+8)
			equal(t, number >= least[number>>32], true)
			least[number>>32] = number + 1
			equal(t, rec.Seq, nextSeq[rec.Lane]+rec.Lost)
			nextSeq[rec.Lane] = rec.Seq + 1
		}
		stats := must(r.Stats())
		equal(t, stats.Received+stats.Lost+stats.Failed, writers*each)
	})
}

func TestAReaderCanBeginInThePast(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		c := f.channel(t, 1<<20)
		burst{count: 50, words: 4}.to(c)
		starts := map[uint64]ReaderOptions{47: {History: 3}, 0: {Resume: true}, 50: {}}
		if !f.lanes {
			starts[20] = ReaderOptions{Resume: true, Seq: 20}
		}
		for next, opts := range starts {
			drain(t, f.reader(t, c, opts), func(rec *Record) {
				equal(t, [2]uint64{numberOf(t, rec), rec.Lost}, [2]uint64{next, 0})
				next++
			})
			equal(t, next, 50)
		}
	})
}

func TestSequenceNumbersWrap(t *testing.T) {
	for _, lanes := range []bool{false, true} {
		next := ^uint64(9)
		c := must(OpenOrCreateChannel("wrap", &ChannelOptions{FirstSeq: next, MaxSize: 64, Lanes: lanes}))
		r := must(NewReader(c, nil))
		burst{first: next, count: 20, words: 1}.to(c)
		drain(t, r, func(rec *Record) {
			equal(t, [2]uint64{numberOf(t, rec), rec.Seq}, [2]uint64{next, next})
			next++
		})
		equal(t, next, 10)
		r.Close()
		c.Close()
	}
}

func TestABlockedReadIsWoken(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		c := f.channel(t, 1<<20)
		r := f.reader(t, c, ReaderOptions{})
		var rec Record
		for number := uint64(0); number < 3; number++ {
			done := blockedRead(t, r, &rec)
			burst{cpu: number, first: number, count: 1, words: 1}.to(c)
			equal(t, promptly(t, done), nil)
			equal(t, numberOf(t, &rec), number)
		}

		done := blockedRead(t, r, &rec)
		equal(t, must(r.Stats()).Received, 3)
		r.Flush()
		equal(t, promptly(t, done), ErrFlushed)
		done = blockedRead(t, r, &rec)
		r.SetDeadline(time.Now().Add(10 * time.Millisecond))
		equal(t, promptly(t, done), os.ErrDeadlineExceeded)
		burst{count: 1, words: 1}.to(c)
		equal(t, r.ReadInto(&rec), nil)

		r.SetDeadline(time.Time{})
		done = blockedRead(t, r, &rec)
		go r.Close()
		equal(t, promptly(t, done), ErrClosed)
		equal(t, r.ReadInto(&rec), ErrClosed)
		equal(t, errorOf(r.Stats()), ErrClosed)
		equal(t, r.Close(), nil)
	})
}

func TestABatchWakesOnlyWhenItIsFull(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		c := f.channel(t, 1<<20)
		r := f.reader(t, c, ReaderOptions{Batch: 10, MaxDelay: time.Minute})
		burst{count: 9, words: 1}.to(c)
		fds := []unix.PollFd{{Fd: int32(r.shared.fd), Events: unix.POLLIN}}
		unix.Poll(fds, 0)
		equal(t, fds[0].Revents, 0)
		drain(t, r, func(*Record) {})
		equal(t, must(r.Stats()).Received, 9)

		done := blockedRead(t, r, &Record{})
		burst{count: 10, words: 1}.to(c)
		equal(t, promptly(t, done), nil)
	})
}

func TestFailedPublishesAreReported(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		c := must(OpenOrCreateChannel(t.Name(), &ChannelOptions{MaxSize: 64, Lanes: f.lanes, Time: f.merged}))
		defer c.Close()
		burst{count: 5, words: 9}.to(c)
		r, quiet := f.reader(t, c, ReaderOptions{ReportLosses: true}), f.reader(t, c, ReaderOptions{})
		var rec Record
		done := blockedRead(t, r, &rec)
		burst{count: 1, words: 9}.to(c)
		equal(t, promptly(t, done), ErrLost)
		equal(t, [2]int{int(rec.Failed), len(rec.RawSample)}, [2]int{1, 0})
		for _, reader := range []*Reader{r, quiet} {
			drain(t, reader, func(*Record) { t.Fatal("there is a message") })
			equal(t, must(reader.Stats()), Stats{Failed: 1})
		}
	})
}

func TestALaneThatLostEverythingIsReported(t *testing.T) {
	c := inTurn.channel(t, 128<<10)
	r := inTurn.reader(t, c, ReaderOptions{ReportLosses: true})
	burst{count: 7, words: 1}.to(c)
	scribble(c, func(shared []byte) { clear(shared[c.layout.geometry.blocksOffset-c.layout.geometry.sharedOffset:]) })
	must(0, exec.Command("karena", "repair", t.Name()).Run())
	rec, err := r.Read()
	equal(t, err, ErrLost)
	equal(t, [2]uint64{rec.Lost, rec.Seq}, [2]uint64{7, 7})
}

func TestReadIntoDoesNotAllocate(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		c := f.channel(t, 1<<20)
		r := f.reader(t, c, ReaderOptions{})
		burst{count: 101}.to(c)
		rec := Record{RawSample: make([]byte, c.MaxSize())}
		equal(t, testing.AllocsPerRun(1, func() {
			for i := 0; i < 50; i++ {
				must(0, r.ReadInto(&rec))
			}
		}), 0)
		must(r.Read())
		equal(t, testing.AllocsPerRun(3, func() {
			r.SetDeadline(time.Now().Add(5 * time.Millisecond))
			r.ReadInto(&rec)
		}), 0)
	})
}

func TestAFlushGivesWhatAMergeHoldsAndEndsUnderAFasterPublisher(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		c := f.channel(t, 1<<20)
		r := f.reader(t, c, ReaderOptions{MergeDelay: time.Duration(flagIf(f.merged, 1)) * time.Minute})
		burst{count: 100, words: 1}.to(c)
		drain(t, r, func(*Record) { burst{count: 2, words: 1}.to(c) })
		equal(t, must(r.Stats()), Stats{Received: 100})
	})
}

func TestABurstIsNotLostToLanesThatStreamAfterIt(t *testing.T) {
	c := inTurn.channel(t, 1<<20)
	r := inTurn.reader(t, c, ReaderOptions{})
	burst{count: 4000, words: 8}.to(c)
	var rec Record
	for step := 0; step < 300; step++ {
		for cpu := uint64(1); cpu < uint64(runtime.NumCPU()); cpu++ {
			burst{cpu: cpu, count: 70, words: 8}.to(c)
		}
		for i := 0; i < 70*(runtime.NumCPU()-1)+5; i++ {
			must(0, r.ReadInto(&rec))
		}
	}
	equal(t, must(r.Stats()).Lost, 0)
}

func TestAReaderThatAsksLearnsThatTheNameIsGone(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		c := f.channel(t, 1<<20)
		r := f.reader(t, c, ReaderOptions{ReportUnlink: true})
		done := blockedRead(t, r, &Record{})
		must(0, exec.Command("karena", "rm", t.Name()).Run())
		equal(t, promptly(t, done), ErrUnlinked)
		burst{count: 1, words: 1}.to(c)
		must(r.Read())
		equal(t, errorOf(r.Read()), ErrUnlinked)
	})
}

func TestLanesAreMergedByTimeOrSharedOut(t *testing.T) {
	equal(t, runtime.NumCPU() > 1, true)
	c := merged.channel(t, 1<<20)
	all := merged.reader(t, c, ReaderOptions{MergeDelay: 20 * time.Millisecond})
	odd := inTurn.reader(t, c, ReaderOptions{Share: 1, Shares: 2})
	for number := uint64(0); number < 40; number += 2 {
		burst{cpu: number / 2 % 2, first: number, count: 2, words: 1}.to(c)
	}
	for number := uint64(0); number < 40; number++ {
		rec := must(all.Read())
		equal(t, [2]uint64{numberOf(t, &rec), uint64(rec.Lane)}, [2]uint64{number, number / 2 % 2})
		equal(t, rec.Late, false)
	}
	drain(t, odd, func(rec *Record) { equal(t, rec.Lane, 1) })
	equal(t, must(odd.Stats()).Received, 20)
}

func TestALaneThatWasIdleIsHeardAgain(t *testing.T) {
	c := inTurn.channel(t, 1<<20)
	r := inTurn.reader(t, c, ReaderOptions{})
	cursor := r.cursor.(*roundCursor)
	for round := uint64(1); round <= 2; round++ {
		for end := time.Now().Add(patience); len(cursor.watched) > 0; time.Sleep(20 * time.Millisecond) {
			equal(t, time.Now().Before(end), true)
			drain(t, r, func(*Record) {})
		}
		burst{first: round, count: 1, words: 1}.to(c)
		rec := must(r.Read())
		equal(t, numberOf(t, &rec), round)
	}
}

// scribble lets write at all that a publisher can.
func scribble(c *Channel, write func(shared []byte)) {
	const iocChannelPublish, knowsLanes = 0xba41, 1
	g := &c.layout.geometry
	arg := [10]uint32{1: uint32(c.file.Fd()), 2: knowsLanes}
	file := must(openAs(iocChannelPublish, &arg))
	defer file.Close()
	shared := must(unix.Mmap(int(file.Fd()), int64(g.sharedOffset), int(g.bytes-g.sharedOffset),
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
	defer unix.Munmap(shared)
	write(shared)
}

func TestJunkHarmsNoReaderAndARepairIsPassed(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		c := f.channel(t, 64<<10)
		r := f.reader(t, c, ReaderOptions{})
		random := rand.New(rand.NewSource(1))
		var rec Record
		r.SetDeadline(time.Now())
		scribble(c, func(shared []byte) {
			words := arrayAt[uint32](shared, 0, uint32(len(shared)/4))
			for round := 0; round < 30; round++ {
				burst{count: 30, words: uint64(1 + round%5*100)}.to(c)
				// Only words that are in use, and often to values that are nearly right.
				for i := range words {
					if words[i] != 0 && random.Intn(40) == 0 {
						words[i] ^= 1 << random.Intn(32)
					}
				}
				for i := 0; i < 100 && r.ReadInto(&rec) == nil; i++ {
					equal(t, len(rec.RawSample) <= c.MaxSize(), true)
				}
			}
			random.Read(shared)
		})

		r.SetDeadline(time.Now().Add(50 * time.Millisecond))
		for i := 0; i < 1000 && r.ReadInto(&rec) == nil; i++ {
		}
		must(0, exec.Command("karena", "repair", t.Name()).Run())
		drain(t, r, func(*Record) {})
		burst{first: 777, count: 1, words: 2}.to(c)
		equal(t, r.ReadInto(&rec), nil)
		equal(t, numberOf(t, &rec), 777)
	})
}

func TestDamageIsAnErrorAndNoEndlessWait(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		c := f.channel(t, 64<<10)
		r := f.reader(t, c, ReaderOptions{})
		burst{count: 1, words: 1}.to(c)
		scribble(c, func(shared []byte) {
			for i := range shared {
				shared[i] = 0xf0
			}
		})
		fails(t, errorOf(r.Read()), unix.EUCLEAN, "karena repair")
	})
}
