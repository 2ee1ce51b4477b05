// SPDX-License-Identifier: GPL-2.0 OR BSD-2-Clause

package karena

import (
	"bytes"
	"encoding/binary"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"
)

// Prepare makes a collection that was compiled with KARENA_OPTIONAL fit to load on this host, and
// says whether it can use karena. If not, the error says why, karena_is_loaded() is false, and
// the collection still loads: its arena becomes a small array that nothing uses.
func Prepare(spec *ebpf.CollectionSpec) error {
	d, err := openDevice()
	if err == nil {
		d.Close()
	}
	// cilium/ebpf makes an invalid instruction of the address of a module's kfunc.
	eachInstruction(spec, func(ins *asm.Instruction) {
		if ins.OpCode.IsDWordLoad() && strings.HasPrefix(ins.Reference(), "bpf_karena_") {
			replace(ins, asm.LoadImm(ins.Dst, int64(flagIf(err == nil, 1)), asm.DWord))
		}
	})
	if err != nil {
		doWithoutArena(spec)
	}
	return err
}

func eachInstruction(spec *ebpf.CollectionSpec, visit func(*asm.Instruction)) {
	for _, program := range spec.Programs {
		for i := range program.Instructions {
			visit(&program.Instructions[i])
		}
	}
}

// replace keeps the instruction's label, its function and its line of source, and no other metadata.
func replace(ins *asm.Instruction, with asm.Instruction) {
	if symbol := ins.Symbol(); symbol != "" {
		with = with.WithSymbol(symbol)
	}
	if function := btf.FuncMetadata(ins); function != nil {
		with = btf.WithFuncMetadata(with, function)
	}
	if source := ins.Source(); source != nil {
		with = with.WithSource(source)
	}
	*ins = with
}

func doWithoutArena(spec *ebpf.CollectionSpec) {
	m := spec.Maps[placeholderMap]
	if m == nil {
		m = spec.Maps[setupMap]
	}
	if m == nil {
		return
	}
	*m = ebpf.MapSpec{Name: m.Name, Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1}
	eachInstruction(spec, func(ins *asm.Instruction) {
		if isArenaCast(ins) {
			ins.Offset, ins.Constant = 0, 0
		}
	})
	emptySetupProgram(spec)
}

// Only libbpf can load it, and nothing runs it. It stays, as bpf2go's types name it.
func emptySetupProgram(spec *ebpf.CollectionSpec) {
	if setup := spec.Programs[setupProgram]; setup != nil {
		setup.Instructions = asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()}
		setup.Flags |= unix.BPF_F_SLEEPABLE
	}
}

func isArenaCast(ins *asm.Instruction) bool {
	return ins.OpCode == asm.Mov.Op(asm.RegSource) && ins.Offset == 1
}

// The load of a program that has a cast fails for want of a function with this name.
const castsAreSpoiled = "karena: this version of cilium/ebpf spoils addr_space_cast, so it cannot load " +
	"__arena pointers; keep the values in a tree or a map, use bpf_karena_intern_read(), or load with libbpf"

// explainCasts puts those words in place of the verifier's "BPF_MOV uses reserved fields". It does not
// fail by itself, as the caller may leave such programs unloaded.
func explainCasts(spec *ebpf.CollectionSpec) {
	eachInstruction(spec, func(ins *asm.Instruction) {
		var raw bytes.Buffer
		if !isArenaCast(ins) {
			return
		}
		if _, err := ins.Marshal(&raw, binary.LittleEndian); err != nil || raw.Bytes()[2] == 0 {
			replace(ins, asm.Call.Label(castsAreSpoiled))
		}
	})
}
