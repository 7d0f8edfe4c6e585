// Package appquery answers for an app what `seinit label app` and the guest's applabel ask.
package appquery

import (
	"errors"
	"strings"

	"github.com/seinit/seinit/pkg/selinux/app"
	"github.com/seinit/seinit/pkg/selinux/app/macperm"
	"github.com/seinit/seinit/pkg/tree"
)

// ErrTwoTags says that both a certificate and a seinfo name an app's tag.
var ErrTwoTags = errors.New("a certificate decides the seinfo's tag: give only attributes, as in default:privapp")

// Seinfo returns a's seinfo, with the tag that the tree's mac_permissions.xml
// gives to the certificates in files, if there are any.
func Seinfo(root tree.Root, a app.App, files []string) (string, error) {
	if len(files) == 0 {
		return a.Seinfo, nil
	}
	tag, _, _ := strings.Cut(a.Seinfo, ":")
	if tag != "" && tag != "default" {
		return "", ErrTwoTags
	}
	var certs [][]byte
	for _, name := range files {
		more, err := macperm.ReadCertificates(name)
		if err != nil {
			return "", err
		}
		certs = append(certs, more...)
	}
	policy, problems := macperm.Load(root)
	return policy.Seinfo(a.Name, certs...) + a.Seinfo[len(tag):], problems.Err()
}

// Describe returns "DOMAIN-CONTEXT<tab>DATA-CONTEXT".
func Describe(contexts *app.Contexts, a app.App) (string, error) {
	var labels []string
	for _, lookup := range []func(app.App) (string, error){contexts.Domain, contexts.Data} {
		context, err := lookup(a)
		if errors.Is(err, app.ErrNoMatch) {
			context = "<<none>>"
		} else if err != nil {
			return "", err
		}
		labels = append(labels, context)
	}
	return strings.Join(labels, "\t"), nil
}
