package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/seinit/seinit/internal/host/image/flash"
	"github.com/seinit/seinit/internal/host/image/unit"
)

type flashFlags struct {
	keepData, force, yes bool
	factory              string
}

func newFlashCommand() *cobra.Command {
	var f flashFlags
	cmd := &cobra.Command{
		Use:   "flash IMAGE DEVICE",
		Short: "Write an image to an SD card",
		Long: `Write an image to an SD card, and read it back to check it.

IMAGE is the folder that seinit build wrote, or its disk.img. DEVICE is a whole
disk, or an existing plain file. It is shown before anything is written. A
partition, a disk that is in use and one that is too small are refused. /data is
wiped unless you say otherwise.`,
		Example: `  sudo seinit flash card /dev/mmcblk0
  sudo seinit flash --keep-data card/disk.img /dev/sdb`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd, args[0], args[1]) },
	}
	cmd.Flags().BoolVar(&f.keepData, "keep-data", false, "leave the device's /data, and its other writable partitions, as they are")
	cmd.Flags().StringVar(&f.factory, "factory", "", "give this unit the files in `DIR` as its own, in /factory")
	cmd.Flags().BoolVar(&f.force, "force", false, "write to a fixed disk too")
	cmd.Flags().BoolVarP(&f.yes, "yes", "y", false, "do not ask first")
	return cmd
}

func (f flashFlags) run(cmd *cobra.Command, imagePath, device string) error {
	if info, err := os.Stat(imagePath); err == nil && info.IsDir() {
		imagePath = filepath.Join(imagePath, "disk.img")
	}
	if info, err := os.Stat(imagePath); err == nil && !info.Mode().IsRegular() {
		return usageError{fmt.Errorf("%s is not an image file; the image comes first, then the device", imagePath)}
	}
	img, err := os.Open(imagePath)
	if err != nil {
		return err
	}
	defer img.Close()
	own, err := f.ownFiles(cmd.Context(), filepath.Join(filepath.Dir(imagePath), "root"))
	if err != nil {
		return err
	}
	defer own.Close()
	target, err := flash.Open(device, f.force)
	if err != nil {
		return err
	}
	defer target.Close()
	plan, err := flash.NewPlan(img, own, target, f.keepData)
	if err != nil {
		return err
	}

	log := cmd.ErrOrStderr()
	loss := "Everything on it will be lost, /data included."
	if f.keepData {
		loss = "Everything on it will be lost, but for these partitions: " + strings.Join(plan.Kept, ", ") + "."
	}
	fmt.Fprintf(log, "%s: %s, %s\n%s\n", device, target.Model, flash.Size(target.Size), loss)
	if !f.yes {
		fmt.Fprintf(log, "Write %s to it? [y/N] ", imagePath)
		if !answersYes(cmd.Context(), cmd.InOrStdin()) {
			return errors.New("nothing was written")
		}
	}
	if err := plan.Run(cmd.Context(), flashProgress(log, term.IsTerminal(int(os.Stderr.Fd())))); err != nil {
		if cmd.Context().Err() != nil {
			fmt.Fprintf(log, "\nInterrupted: flash %s again before using it.\n", device)
		}
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "%s is written and verified.\n", device)
	return nil
}

// ownFiles returns the partition of --factory, or nil.
func (f flashFlags) ownFiles(ctx context.Context, imageRoot string) (*os.File, error) {
	if f.factory == "" {
		return nil, nil
	}
	files, err := unit.Read(f.factory, imageRoot)
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "seinit-factory-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	if err := unit.Write(ctx, dir+"/image", files); err != nil {
		return nil, err
	}
	return os.Open(dir + "/image")
}

func answersYes(ctx context.Context, in io.Reader) bool {
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(in).ReadString('\n')
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case word := <-answer:
		return word == "y" || word == "yes"
	case <-ctx.Done():
		return false
	}
}

// flashProgress keeps one line up to date on a terminal, and elsewhere prints
// a line for each quarter.
func flashProgress(w io.Writer, terminal bool) flash.Progress {
	var shown int64
	return func(stage string, done, total int64) {
		line := fmt.Sprintf("%s: %d%% of %s", stage, 100*done/total, flash.Size(total))
		if terminal {
			fmt.Fprint(w, "\r", line)
			if done == total {
				fmt.Fprintln(w)
			}
		} else if quarter := 4 * done / total; quarter != shown {
			fmt.Fprintln(w, line)
			shown = quarter % 4
		}
	}
}
