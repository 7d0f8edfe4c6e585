package boot

import (
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/savedstate"
	"github.com/seinit/seinit/pkg/tree"
)

type timekeeper savedstate.Keeper

func newTimekeeper(log *klog.Logger, root tree.Root) *timekeeper {
	return (*timekeeper)(savedstate.Start(log, root))
}

func (k *timekeeper) restore() { (*savedstate.Keeper)(k).Restore() }
func (k *timekeeper) save()    { (*savedstate.Keeper)(k).Save() }
