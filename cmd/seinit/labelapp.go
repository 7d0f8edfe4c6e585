package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/format/appquery"
	"github.com/seinit/seinit/pkg/selinux/app"
	"github.com/seinit/seinit/pkg/tree"
)

func labelAppCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "app --root ROOT --uid N [--seinfo S | --cert FILE] [--name PKG]",
		Short: "Print the contexts of an app's processes and data",
		Long: `Print DOMAIN-CONTEXT<tab>DATA-CONTEXT by the tree's seapp_contexts, with <<none>>
for one that no rule gives.

A seinfo may carry the attributes that Android's package manager adds, as in
platform:privapp:targetSdkVersion=30. With --cert, mac_permissions.xml gives the
tag, and --seinfo only the attributes.`,
		Example: `  seinit label app --root dump --uid 10013 --seinfo platform
  seinit label app --root dump --uid 110015 --seinfo default:targetSdkVersion=30
  seinit label app --root dump --uid 10013 --cert release.x509.pem --name com.example`,
		Args: cobra.NoArgs,
	}
	var a app.App
	flags := cmd.Flags()
	flags.Uint32Var(&a.UID, "uid", 0, "the app's uid: 100000 * user + app id")
	flags.StringVar(&a.Seinfo, "seinfo", "default", "its seinfo")
	flags.StringVar(&a.Name, "name", "", "its package name")
	flags.StringVar(&a.Path, "path", "", "a file within its data folder, for the selector path")
	flags.BoolVar(&a.SystemServer, "system-server", false, "it is the system server")
	certs := flags.StringArray("cert", nil, "a certificate `FILE` that it is signed with, PEM or DER (repeatable)")
	booleans := flags.StringArray("sebool", nil, "take the policy boolean `NAME` to be on (repeatable)")
	_ = cmd.MarkFlagRequired("uid") // fails only for a flag that does not exist
	return onTree(cmd, func(root tree.Root, _ []string) (err error) {
		contexts, problems := app.Load(root)
		if err := labelProblems(cmd, problems); err != nil {
			return err
		}
		a.Boolean = func(name string) bool { return slices.Contains(*booleans, name) }
		if a.Seinfo, err = appquery.Seinfo(root, a, *certs); errors.Is(err, appquery.ErrTwoTags) {
			return usageError{err}
		} else if err != nil {
			return err
		}
		line, err := appquery.Describe(contexts, a)
		if err == nil {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), line)
		}
		return err
	})
}
