package board

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/seinit/seinit/internal/host/tomlfile"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/rootfs"
)

const (
	fileName   = "board.toml"
	maxExtends = 8
)

// Names lists the built-in boards.
func Names() []string {
	var names []string
	dirs, _ := rootfs.FS.ReadDir("boards")
	for _, d := range dirs {
		names = append(names, d.Name())
	}
	return names
}

// Load reads a built-in board by name, or a board folder by path. The empty
// name is the default board. A board.toml has at most 64 KiB, and boards
// extend each other at most 8 deep.
func Load(name string) (*Board, error) {
	l := loader{board: &Board{Baud: 115200, UBoot: UBoot{Devices: []string{"mmc 0", "mmc 1", "mmc 2", "mmc 3"}}, QEMU: QEMU{CPUs: 1, MemoryMiB: 512, Disk: DiskVirtioMMIO}}}
	if err := l.load(cmp.Or(name, Default), ".", 0); err != nil {
		return nil, err
	}
	if err := l.validate(); err != nil {
		return nil, err
	}
	return l.board, nil
}

type loader struct {
	board *Board
	files []tomlfile.File // those read, the oldest first
}

func locate(name, from string) (Overlay, error) {
	if slices.Contains(Names(), name) {
		sub, err := fs.Sub(rootfs.FS, "boards/"+name)
		return Overlay{Name: "rootfs/boards/" + name, FS: sub}, err
	}
	dir := name
	if !filepath.IsAbs(dir) {
		dir = filepath.Join(from, name)
	}
	if filepath.Base(dir) == fileName {
		dir = filepath.Dir(dir)
	}
	if _, err := os.Stat(filepath.Join(dir, fileName)); err != nil {
		return Overlay{}, fmt.Errorf("no board %q: want one of %s, or a folder with a %s", name, strings.Join(Names(), ", "), fileName)
	}
	abs, err := filepath.Abs(dir)
	return Overlay{Name: dir, FS: os.DirFS(abs), Dir: abs}, err
}

func (l *loader) load(name, from string, depth int) error {
	folder, err := locate(name, from)
	if err != nil {
		return err
	}
	f := tomlfile.File{Name: filepath.Join(folder.Name, fileName)}
	if folder.Dir != "" {
		f.Text, err = source.ReadFile(f.Name)
	} else {
		var data []byte
		data, err = fs.ReadFile(folder.FS, fileName)
		f.Text = string(data)
	}
	if err != nil {
		return err
	}
	var own Board
	defined, err := tomlfile.Decode(f, &own)
	if err != nil {
		return err
	}
	if own.Format != 1 {
		return f.Errorf("format", "want format = 1; this seinit reads no other")
	}
	if own.Extends != "" {
		if depth == maxExtends {
			return f.Errorf("extends", "boards extend each other in a circle, or more than %d deep", maxExtends)
		}
		if _, err := locate(own.Extends, folder.Name); err != nil {
			return f.Errorf("extends", "%v", err)
		}
		if err := l.load(own.Extends, folder.Name, depth+1); err != nil {
			return err
		}
	}
	l.board.forget(defined)
	if _, err := tomlfile.Decode(f, l.board); err != nil {
		return err
	}
	l.board.add()
	l.files = append(l.files, f)
	return l.board.settle(folder)
}

// forget clears what a board is about to replace whole, where decoding would
// merge the old into the new.
func (b *Board) forget(defined toml.MetaData) {
	clearIf(defined.IsDefined("partitions"), &b.Partitions)
	clearIf(defined.IsDefined("loaders"), &b.Loaders)
	clearIf(defined.IsDefined("bootfs"), &b.BootFS)
	clearIf(defined.IsDefined("programs"), &b.Programs)
	clearIf(defined.IsDefined("kernel", "package"), &b.Kernel.Path)
	clearIf(defined.IsDefined("qemu", "firmware"), &b.QEMU.Firmware)
	clearIf(defined.IsDefined("qemu", "fit_firmware"), &b.QEMU.FITFirmware)
	clearIf(defined.IsDefined("qemu", "device_tree_edits"), &b.QEMU.DeviceTreeEdits)
}

func clearIf[T any](replaced bool, setting *T) {
	if replaced {
		*setting = *new(T)
	}
}

// add moves the table [add] into the lists.
func (b *Board) add() {
	a, k := b.Add, &b.Kernel
	b.Add = Additions{}
	at := len(b.Partitions)
	if at > 0 && b.Partitions[at-1].Mount == "/data" { // which grows to the end of the card
		at--
	}
	b.Partitions = slices.Insert(b.Partitions, at, a.Partitions...)
	b.Append = strings.TrimSpace(b.Append + " " + a.Append)
	b.Loaders, b.BootFS = append(b.Loaders, a.Loaders...), append(b.BootFS, a.BootFS...)
	b.Programs, b.Extras = append(b.Programs, a.Programs...), append(b.Extras, a.Extras...)
	k.DeviceTrees, k.DeviceTreeOverlays = append(k.DeviceTrees, a.Kernel.DeviceTrees...), append(k.DeviceTreeOverlays, a.Kernel.DeviceTreeOverlays...)
	k.RamdiskModules, k.VendorModules = append(k.RamdiskModules, a.Kernel.RamdiskModules...), append(k.VendorModules, a.Kernel.VendorModules...)
}

// settle ties what a board has just said to the board's folder.
func (b *Board) settle(folder Overlay) error {
	b.Name = filepath.Base(folder.Name)
	if folder.Dir != "" {
		b.Name = filepath.Base(folder.Dir)
	}
	anchor := func(pkg string, path *string) {
		if pkg == "" && *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(folder.Dir, *path)
		}
	}
	anchor("", &b.Kernel.Path)
	for i := range b.Kernel.DeviceTreeOverlays {
		anchor("", &b.Kernel.DeviceTreeOverlays[i])
	}
	anchor(b.QEMU.FITFirmware.Package, &b.QEMU.FITFirmware.Path)
	for _, f := range b.Files() {
		anchor(f.Package, &f.Path)
	}
	if _, err := fs.Stat(folder.FS, "overlay"); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	sub, err := folder.Sub("overlay")
	b.Overlays = append(b.Overlays, sub)
	return err
}

// Files lists the loaders, programs and firmware that the board names.
func (b *Board) Files() []*File {
	var files []*File
	for i := range b.Loaders {
		files = append(files, &b.Loaders[i].File)
	}
	for i := range b.BootFS {
		files = append(files, &b.BootFS[i].File)
	}
	for i := range b.Programs {
		files = append(files, &b.Programs[i])
	}
	if b.QEMU.Firmware != (File{}) {
		files = append(files, &b.QEMU.Firmware)
	}
	return files
}

// Sub returns the tree below one of o's folders.
func (o Overlay) Sub(dir string) (Overlay, error) {
	sub, err := fs.Sub(o.FS, dir)
	o.Name, o.FS = filepath.Join(o.Name, dir), sub
	if o.Dir != "" {
		o.Dir = filepath.Join(o.Dir, dir)
	}
	return o, err
}
