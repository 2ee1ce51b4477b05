// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"encoding/binary"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A waiter lets one goroutine block on a file, and others end that.
type waiter struct {
	control  sync.Mutex // guards what follows; never held for long
	closed   bool
	until    time.Time
	blocked  bool
	doorbell int // an eventfd, which has a blocked call look at the above again
}

func (w *waiter) open() (err error) {
	w.doorbell, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	return err
}

// block needs the control lock, and drops it meanwhile. It returns the events of fd, which may be
// none.
func (w *waiter) block(fd int) (events int16, err error) {
	var timeout *unix.Timespec
	if w.closed {
		return 0, ErrClosed
	}
	if !w.until.IsZero() {
		left := time.Until(w.until)
		if left <= 0 {
			return 0, os.ErrDeadlineExceeded
		}
		spec := unix.NsecToTimespec(int64(left))
		timeout = &spec
	}

	// Not the runtime's poller, which would have publishers pay for wake-ups all the time.
	fds := [...]unix.PollFd{
		{Fd: int32(fd), Events: unix.POLLIN},
		{Fd: int32(w.doorbell), Events: unix.POLLIN},
	}
	w.blocked = true
	w.control.Unlock()
	_, err = unix.Ppoll(fds[:], timeout, nil)
	w.control.Lock()
	w.blocked = false

	if err != nil && err != unix.EINTR {
		return 0, fmt.Errorf("karena: poll: %w", err)
	}
	if fds[1].Revents != 0 {
		var rings [8]byte
		unix.Read(w.doorbell, rings[:])
	}
	return fds[0].Revents, nil
}

// interrupt makes a change under the control lock, and has a blocked call notice it.
func (w *waiter) interrupt(change func()) error {
	w.control.Lock()
	defer w.control.Unlock()
	if w.closed {
		return ErrClosed
	}
	change()
	if w.blocked {
		var one [8]byte
		binary.NativeEndian.PutUint64(one[:], 1)
		unix.Write(w.doorbell, one[:])
	}
	return nil
}
