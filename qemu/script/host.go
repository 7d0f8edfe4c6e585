package script

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/board"
)

func (s *state) setRoot(c *call, root string) {
	if root != "" {
		s.root = root
		c.Setenv("ROOT", root)
	}
}

func (s *state) build(c *call) error {
	var opts image.Options
	if err := c.parse(s.imageFlags(c, &opts), 0); err != nil {
		return err
	}
	img, err := image.Build(s.ctx, opts)
	switch {
	case err == nil && c.neg:
		return errors.New("the build succeeded, and should have failed")
	case err == nil:
		s.setRoot(c, img.Root)
	case c.neg && s.ctx.Err() == nil:
		fmt.Fprintln(c.Stderr(), err)
		return nil
	}
	return err
}

func (s *state) goBuild(c *call) error {
	var img image.Options
	flags := c.flags()
	flags.AddFlag(s.imageFlags(c, &img).Lookup("board"))
	if err := c.parse(flags, 2); err != nil {
		return err
	}
	b, err := board.Load(img.Board)
	if err != nil {
		return err
	}
	return hosttool.GoBuild(s.ctx, s.dir, c.args[0], b.Arch, c.MkAbs(c.args[1]))
}

func (s *state) plug(c *call) error {
	return s.machine.Load().Plug(c.ctx, c.args[0], c.MkAbs(c.args[1]))
}

func (s *state) unplug(c *call) error { return s.machine.Load().Unplug(c.ctx, c.args[0]) }

func (s *state) monitor(c *call) error {
	answer, err := s.machine.Load().Monitor(c.ctx, strings.Join(c.args, " "))
	fmt.Fprint(c.Stdout(), answer)
	return err
}

func (s *state) corrupt(c *call) error {
	offset, err := strconv.ParseInt(c.args[1], 0, 64)
	if err != nil {
		return fmt.Errorf("%q is not an offset in bytes", c.args[1])
	}
	return s.machine.Load().Corrupt(c.args[0], offset)
}
