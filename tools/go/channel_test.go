// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"io/fs"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestChannelsAreCreatedFoundAndRemoved(t *testing.T) {
	group := uint32(1234)
	opts := ChannelOptions{Capacity: 100, MaxSize: 200, BPFOnly: true}
	opts.CreateOptions = CreateOptions{Persist: true, Mode: 0o640, Group: &group}
	first := must(OpenOrCreateChannel("go", &opts))
	equal(t, first.Close(), nil)
	fails(t, errorOf(NewReader(first, nil)), os.ErrClosed, "subscribe")

	var info struct {
		Capacity, Gid int
		Mode          string
		BPFOnly       bool `json:"bpf_only"`
	}
	command(&info, "info", "go")
	equal(t, info.Capacity == 128 && info.Gid == 1234 && strings.HasSuffix(info.Mode, "640") && info.BPFOnly, true)
	for _, again := range []*Channel{must(OpenChannel("go")), must(OpenOrCreateChannel("go", &opts))} {
		equal(t, again.Handle(), first.Handle())
		equal(t, again.MaxSize(), 200)
		again.Close()
	}
	fails(t, errorOf(OpenOrCreateChannel("go", &ChannelOptions{MaxSize: 9})), unix.EINVAL, "MaxSize 200, not 9")
	fails(t, errorOf(OpenOrCreateChannel("go", &ChannelOptions{Lanes: true})), unix.EINVAL, "Lanes")
	opts.Exclusive = true
	fails(t, errorOf(OpenOrCreateChannel("go", &opts)), fs.ErrExist, "taken")
	equal(t, RemoveChannel("go"), nil)
	fails(t, errorOf(OpenChannel("go")), fs.ErrNotExist, "none of that name")
	fails(t, RemoveChannel("go"), fs.ErrNotExist, "none of that name")
}

func TestMistakesAreExplained(t *testing.T) {
	fails(t, errorOf(OpenChannel("")), unix.EINVAL, "empty")
	fails(t, errorOf(OpenChannel("a\x00b")), unix.EINVAL, "NUL")
	fails(t, errorOf(OpenChannel(strings.Repeat("n", 128))), unix.ENAMETOOLONG, "127")
	for words, opts := range map[string]*ChannelOptions{
		"Capacity can be at most": {Capacity: 1<<32 - 1},
		"MaxSize can be at most":  {MaxSize: 1 << 30},
		"too few":                 {Bytes: 4096},
		"Time needs Lanes":        {Time: true},
		"Mode":                    {CreateOptions: CreateOptions{Mode: 0o755}},
	} {
		fails(t, errorOf(OpenOrCreateChannel("bad", opts)), unix.EINVAL, words)
	}

	c := must(OpenOrCreateChannel("one", &ChannelOptions{MaxSubscribers: 1, MaxSize: 64}))
	defer c.Close()
	for words, opts := range map[string]*ReaderOptions{
		"only one of":          {Resume: true, History: 1},
		"Seq needs Resume":     {Seq: 1},
		"Batch needs MaxDelay": {Batch: 2},
		"from 0 to a minute":   {MaxDelay: -1},
		"Merge needs":          {Merge: true},
		"Shares needs":         {Shares: 2},
		"less than Shares":     {Share: 1},
	} {
		fails(t, errorOf(NewReader(c, opts)), unix.EINVAL, words)
	}
	fails(t, errorOf(NewReader(c, &ReaderOptions{Resume: true, Seq: 5})), unix.ERANGE, "as far as Seq")
	only := must(NewReader(c, nil))
	fails(t, errorOf(NewReader(c, nil)), unix.EUSERS, "MaxSubscribers")
	only.Close()
	must(NewReader(c, nil)).Close()
}
