// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"math/bits"

	"golang.org/x/sys/unix"
)

// ChannelOptions describe a channel. A zero field takes its default in a new channel, and
// accepts any value in one that exists.
type ChannelOptions struct {
	CreateOptions
	// Bytes is the size of the whole channel, as one gives a ring buffer's.
	Bytes uint64
	// Capacity is the number of messages that it keeps, rounded up to a power of two.
	Capacity uint32
	// MaxSize is the length of the longest message.
	MaxSize uint32
	// Budget is the bytes of recent messages that each range of sizes keeps at least.
	Budget uint64
	// FirstSeq is the sequence number of the first message.
	FirstSeq uint64
	// MaxPublishers counts processes, and not BPF programs.
	MaxPublishers  uint32
	MaxSubscribers uint32
	// MaxWriters is the number of large messages that can be in the making at once.
	MaxWriters uint32
	// BPFOnly lets no process publish.
	BPFOnly bool
	// Lanes gives each CPU and publishing process an order of its own.
	Lanes bool
	// Time stamps each message of a channel with lanes, so that readers can merge them.
	Time bool
}

// A Channel is an open channel. Its methods can be called from any goroutine.
type Channel struct {
	object
	layout channelInfo
}

func (o *ChannelOptions) config() (channelConfig, error) {
	if o.Time && !o.Lanes {
		return channelConfig{}, explain(unix.EINVAL, "Time needs Lanes")
	}
	return channelConfig{
		capacity:       o.Capacity,
		maxSize:        o.MaxSize,
		budget:         o.Budget,
		firstSeq:       o.FirstSeq,
		maxPublishers:  o.MaxPublishers,
		maxSubscribers: o.MaxSubscribers,
		maxWriters:     o.MaxWriters,
		bytes:          o.Bytes,
		flags: flagIf(o.BPFOnly, channelBPFOnly) | flagIf(o.Lanes, channelLanes) |
			flagIf(o.Time, channelTime),
	}, checkLimits(o.beside(channelConfig{
		capacity:       channelMaxCapacity,
		maxSize:        channelMaxSize,
		budget:         channelMaxBytes,
		firstSeq:       o.FirstSeq,
		maxPublishers:  channelMaxMembers,
		maxSubscribers: channelMaxMembers,
		maxWriters:     channelMaxWriters,
		bytes:          channelMaxBytes,
		flags:          channelBPFOnly | channelLanes | channelTime,
	})...)
}

func (o *ChannelOptions) beside(other channelConfig) []setting {
	capacity := uint64(o.Capacity)
	if capacity != 0 {
		capacity = max(2, uint64(1)<<bits.Len64(capacity-1))
	}
	return []setting{
		{"Bytes", o.Bytes, other.bytes},
		{"Capacity", capacity, uint64(other.capacity)},
		{"MaxSize", uint64(o.MaxSize), uint64(other.maxSize)},
		{"Budget", o.Budget, other.budget},
		{"FirstSeq", o.FirstSeq, other.firstSeq},
		{"MaxPublishers", uint64(o.MaxPublishers), uint64(other.maxPublishers)},
		{"MaxSubscribers", uint64(o.MaxSubscribers), uint64(other.maxSubscribers)},
		{"MaxWriters", uint64(o.MaxWriters), uint64(other.maxWriters)},
		flagSetting("BPFOnly", o.BPFOnly, other.flags, channelBPFOnly),
		flagSetting("Lanes", o.Lanes, other.flags, channelLanes),
		flagSetting("Time", o.Time, other.flags, channelTime),
	}
}

// OpenChannel opens a channel that exists.
func OpenChannel(name string) (*Channel, error) {
	var arg channelOpen
	var err error
	if arg.attr.name, err = nameOf(name); err != nil {
		return nil, failure(err, "open channel", name)
	}
	c, err := openChannel(name, &arg, &ChannelOptions{})
	return c, failure(err, "open channel", name)
}

// OpenOrCreateChannel creates a channel, or opens the one of that name if it agrees with
// opts, which may be nil.
func OpenOrCreateChannel(name string, opts *ChannelOptions) (*Channel, error) {
	const what = "open or create channel"
	var arg channelOpen
	var err error
	if opts == nil {
		opts = &ChannelOptions{}
	}
	if arg.attr, err = opts.attr(name); err != nil {
		return nil, failure(err, what, name)
	}
	if arg.config, err = opts.config(); err != nil {
		return nil, failure(err, what, name)
	}
	needed := flagIf(opts.Lanes, featureLanes) | flagIf(opts.Bytes != 0 || opts.MaxWriters != 0, featureSizing)
	if err = require(uint64(needed), unix.EINVAL); err != nil {
		return nil, failure(err, what, name)
	}
	c, err := openChannel(name, &arg, opts)
	err = causes{unix.EINVAL: "the options do not fit together; Bytes may be too few for MaxSize and this machine's CPUs"}.of(err)
	return c, failure(err, what, name)
}

func openChannel(name string, arg *channelOpen, opts *ChannelOptions) (*Channel, error) {
	file, err := openAs(iocChannelOpen, arg)
	if err != nil {
		return nil, err
	}
	c := &Channel{object: object{file: file, name: name}}
	if err := c.inspect(opts); err != nil {
		file.Close()
		return nil, err
	}
	return c, nil
}

func (c *Channel) inspect(opts *ChannelOptions) error {
	if err := c.describe(); err != nil {
		return err
	}
	if _, err := call(c.file, iocChannelInfo, &c.layout); err != nil {
		return err
	}
	if c.layout.version != orderedVersion && c.layout.version != lanesVersion {
		return explain(unix.EPROTO, "its layout has version %d, which needs a newer package", c.layout.version)
	}
	if c.layout.created != 0 {
		return nil
	}
	return checkAgreement(opts.beside(c.layout.geometry.config)...)
}

// HasLanes says whether each CPU and publishing process has an order of its own.
func (c *Channel) HasLanes() bool { return c.layout.version == lanesVersion }

// MaxSize returns the length of the longest message.
func (c *Channel) MaxSize() int { return int(c.layout.geometry.config.maxSize) }

// Close drops this reference to the channel. Its readers have their own.
func (c *Channel) Close() error { return c.file.Close() }

// RemoveChannel removes a channel's name. Those who have it open can go on.
func RemoveChannel(name string) error {
	return failure(remove(kindChannel, name), "remove channel", name)
}
