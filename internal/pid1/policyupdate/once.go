package policyupdate

const (
	// once is the value of ReloadProperty that loads what is in onceDir.
	once    = "once"
	onceDir = dataDir + "/security/once"
)

// loadOnce is for whoever is rewriting the image's own policy, which the next boot
// will load. A stored copy would outlive that image, and could hide a later one.
func (u *Updater) loadOnce() (result, error) {
	b, err := u.readOffer(onceDir)
	if err == nil {
		err = u.apply(b, func() error { return nil })
	}
	if err != nil {
		return refused, err
	}
	u.inForce = nil
	u.stopWatching()
	u.Log.Infof("loaded SELinux policy from %s, until the next boot", onceDir)
	return loaded, nil
}
