// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import "unsafe"

// The parts of include/uapi/karena that this package uses. Fields have their names in C,
// and TestLayoutsAreThoseOfTheHeaders compares the two.

// Words of shared memory are loaded and stored whole, which takes a 64-bit machine.
const _ = unsafe.Sizeof(uintptr(0)) - 8

const (
	devicePath = "/dev/karena"
	abiVersion = 1
	nameSize   = 128

	iocVersion          = 0xba00
	iocUnlink           = 0xba02
	iocInfo             = 0xba03
	iocBadHandles       = 0xba04
	iocHeapOpen         = 0xba21
	iocQueueConsume     = 0xba22
	iocMakeRoom         = 0xba23
	iocStructureOpen    = 0xba28
	iocInternReset      = 0xba2f
	iocHeapArena        = 0xba31
	iocStructureRun     = 0xba32
	iocQueueFetch       = 0xba33
	iocChannelOpen      = 0xba40
	iocChannelSubscribe = 0xba42
	iocChannelInfo      = 0xba43
	iocChannelGetType   = 0xba4c
	iocChannelSetType   = 0xba4d

	featureLanes     = 1 << 0
	featureSizing    = 1 << 1
	featureLosses    = 1 << 2
	featureTypes     = 1 << 3
	featureArenas    = 1 << 5
	featureAbilities = 1 << 6
	featureUnlinked  = 1 << 8
	featureRun       = 1 << 9

	kindHeap    = 1
	kindChannel = 2
	kindQueue   = 3
	kindTree    = 4
	kindIntern  = 5

	flagCreate    = 1 << 0
	flagExclusive = 1 << 1
	flagPersist   = 1 << 2
	flagGID       = 1 << 3
)

type versionArg struct {
	size, abi uint32
	features  uint64
}

type badHandles struct {
	size, flags uint32
	ageMs       uint64
	calls       [4]uint64
}

type objectAttr struct {
	name                [nameSize]byte
	flags, mode, gid, _ uint32
}

type objectInfo struct {
	size, kind                        uint32
	handle, bytes, createdNs          uint64
	flags, mode, uid, gid, pid, users uint32
	comm                              [16]byte
	name                              [nameSize]byte
}

type unlinkArg struct {
	size, kind uint32
	name       [nameSize]byte
}

// Heaps

const (
	heapMinSize       = 64 << 10
	heapMaxSize       = 1 << 32
	heapMaxThreads    = 4096
	heapMaxStructures = 256

	internMax    = 8192
	treeMaxRange = 256
	fetchBytes   = 16384

	arenaFlagFD = 1 << 0
	treeExist   = 1 << 0

	treeClassic = 0
	treeFast    = 1
	treeWide    = 2

	// The rules for code that works on a structure. Here that is the module, which keeps them all.
	allAbilities = 1<<0 | 1<<1 | 1<<2
)

type heapGeometry struct {
	bytes, arenaAddress                                    uint64
	layout, kernelSlots, guards, maxThreads, maxStructures uint32
	retireThreshold, pollBudget, stallThreshold            uint32
	_                                                      [3]uint32
	annex                                                  uint32
}

type heapOpen struct {
	size                    uint32
	stageFD                 int32
	attr                    objectAttr
	geometry                heapGeometry
	address, bytes, globals uint64
}

type arenaInfo struct {
	size, flags, id, mapFlags uint32
	bytes, globals            uint64
	strayID, _                uint32
}

type structureInfo struct {
	size, kind, flags, index uint32
	handle, maxBytes, seed   uint64
	name                     [nameSize]byte
	abilities, form          uint32
}

type heapIndex struct {
	size, flags, index uint32
	heapFD             int32
	handle             uint64
}

type structureStats struct {
	size, kind uint32
	items      uint64
	dropped    struct{ noMemory, tooLarge, contended, corrupt uint64 }
}

const (
	opStats = iota
	opQueuePush
	opTreeInsert
	opTreeUpdate
	opTreeAdd
	opTreeCompareExchange
	opTreeDelete
	opTreeDeleteIf
	opTreeLookup
	opTreeFloor
	opTreeCeil
	opTreeMin
	opTreeMax
	opTreePopMin
	opTreePopMax
	opTreePopBelow
	opTreeRange
	opIntern
	opInternFind
	opInternRead
)

type runArg struct {
	size, op               uint32
	handle                 uint64
	index                  uint32
	result                 int32
	key, last              Key128
	value, desired, buffer uint64
	bufferSize, flags      uint32
}

type queueFetch struct {
	size, bufferSize uint32
	buffer, taken    uint64
}

// Channels

const (
	orderedVersion = 1
	lanesVersion   = 2

	channelMaxCapacity = 1 << 24
	channelMaxSize     = 64 << 20
	channelMaxBytes    = 4 << 30
	channelMaxWriters  = 65536
	channelMaxMembers  = 1024
	channelMaxDelayUs  = 60_000_000
	channelNesting     = 8

	typeMaxBytes  = 64 << 10
	typeMaxDepth  = 16
	typeMaxName   = 127
	typeMaxFields = 4096

	channelBPFOnly = 1 << 0
	channelLanes   = 1 << 1
	channelTime    = 1 << 2

	subscribeResume   = 1 << 0
	subscribeLosses   = 1 << 1
	subscribeMerge    = 1 << 2
	subscribeLanes    = 1 << 3
	subscribeUnlinked = 1 << 4

	offsetBits = 12
	tagSalt    = 0x3c6ef372
	countMax   = 1 << 56
)

type channelConfig struct {
	capacity, maxSize                       uint32
	budget, firstSeq                        uint64
	maxPublishers, maxSubscribers, maxViews uint32
	pattern, flags, maxWriters              uint32
	bytes                                   uint64
	_                                       [2]uint32
}

type channelTier struct {
	offset                                                      uint64
	maxSize, blockSize, firstBlock, nrBlocks, keeps, keptBlocks uint32
}

type channelGeometry struct {
	config                                     channelConfig
	bytes, subscribersOffset, sharedOffset     uint64
	publishersOffset, blocksOffset, ringOffset uint64
	pageSize, nrCPUs, nrBlocks, nrTiers        uint32
	tiers                                      [8]channelTier
}

type channelOpen struct {
	size, hasSchema uint32
	attr            objectAttr
	config          channelConfig
	schema          [512]byte
}

type channelType struct {
	size, btfSize uint32
	btf           uint64
	schema        struct {
		_    [128]byte
		name [nameSize]byte
		_    [256]byte
	}
}

type channelInfo struct {
	size, version, rights, created uint32
	geometry                       channelGeometry
	reserved                       uint64
}

type channelSubscribe struct {
	size                             uint32
	channelFD                        int32
	flags, views                     uint32
	history, seq                     uint64
	batch, maxDelayUs, slot, _       uint32
	granted, repairs                 uint64
	reader, readers, mergeDelayUs, _ uint32
	clockOffsetNs                    int64
}

type channelHeader struct {
	_                  [44]byte
	nrPublisherSlots   uint32
	failed, unlinked   uint64
	_                  [1088]byte
	repairs, repairSeq uint64
}

type subscriberPage struct {
	nextSeq, received, lost, failed uint64
}

type publisherSlot struct {
	drops [8]uint64
	_     [8]uint64
}

type channelBlock struct {
	owner, floor, end, stamp uint64
}

// Lanes

const (
	lanesGroup     = 32
	laneIdle       = 0
	lanesNoBlock   = 0xfffff
	lanesIDStep    = 1 << 16
	lanesIDOpening = lanesIDStep
	lanesHeld      = 1 << 31
	entryLaneShift = 20
	entryLaneMask  = 0xffff
)

type lanesControl struct {
	hand  uint64
	_     [15]uint64
	bell  uint64
	_     [15]uint64
	bells [1 << 16 / lanesGroup]uint64
}

type laneState struct {
	head, begun   uint64
	_             [6]uint64
	alarm, floor  uint64
	block, taking uint32
	_             [5]uint64
}

type lanesBlock struct {
	id, count            uint64
	start, next, home, _ uint32
}
