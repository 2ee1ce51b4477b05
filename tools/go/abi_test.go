// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"reflect"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"
)

// sameLayout checks each named field against the member that has its name. A structure in C
// may have grown at its end, unless it is an element of an array.
func sameLayout(t *testing.T, path string, ours reflect.Type, theirs btf.Type, mayGrow bool) {
	theirs = btf.UnderlyingType(theirs)
	if size := uintptr(must(btf.Sizeof(theirs))); size < ours.Size() || (size > ours.Size() && !mayGrow) {
		t.Errorf("%s has %d bytes in Go and %d in C", path, ours.Size(), size)
	}
	if array, ok := theirs.(*btf.Array); ok {
		sameLayout(t, path+"[]", ours.Elem(), array.Type, false)
	}
	if ours.Kind() != reflect.Struct {
		return
	}
	members := map[string]btf.Member{}
	for _, member := range theirs.(*btf.Struct).Members {
		members[strings.ReplaceAll(member.Name, "_", "")] = member
	}
	for _, field := range reflect.VisibleFields(ours) {
		if field.Name == "_" {
			continue
		}
		member, ok := members[strings.ToLower(field.Name)]
		if !ok || uintptr(member.Offset.Bytes()) != field.Offset {
			t.Errorf("%s.%s is not at byte %d in C", path, field.Name, field.Offset)
			continue
		}
		sameLayout(t, path+"."+field.Name, field.Type, member.Type, false)
	}
}

func TestLayoutsAreThoseOfTheHeaders(t *testing.T) {
	types := driverSpec("publish").Types
	for _, pair := range []struct {
		name    string
		ours    any
		mayGrow bool
	}{
		{"version", versionArg{}, true},
		{"bad_handles", badHandles{}, true},
		{"object_info", objectInfo{}, true},
		{"unlink", unlinkArg{}, true},
		{"heap_open", heapOpen{}, true},
		{"arena_info", arenaInfo{}, true},
		{"structure_info", structureInfo{}, true},
		{"heap_index", heapIndex{}, true},
		{"stats", structureStats{}, true},
		{"run", runArg{}, true},
		{"queue_fetch", queueFetch{}, true},
		{"channel_type", channelType{}, true},
		{"channel_open", channelOpen{}, true},
		{"channel_info", channelInfo{}, true},
		{"channel_subscribe", channelSubscribe{}, true},
		{"channel_header", channelHeader{}, true},
		{"subscriber_page", subscriberPage{}, true},
		{"publisher_slot", publisherSlot{}, false},
		{"channel_block", channelBlock{}, false},
		{"lanes_control", lanesControl{}, false},
		{"lane_state", laneState{}, false},
		{"lanes_block", lanesBlock{}, false},
	} {
		var theirs *btf.Struct
		must(0, types.TypeByName("karena_"+pair.name, &theirs))
		sameLayout(t, pair.name, reflect.TypeOf(pair.ours), theirs, pair.mayGrow)
	}
}
