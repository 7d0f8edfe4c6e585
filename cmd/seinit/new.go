package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/seinit/seinit/internal/host/product"
)

func newNewCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "new DIR",
		Short: "Start a product",
		Long: `Write a product to DIR: a seinit.toml, a daemon in Go, its rc file, its policy
and a test. In that folder the other commands need no flags. No file is overwritten.`,
		Example: `  seinit new mine
  cd mine && seinit test`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := product.New(args[0]); err != nil {
				return err
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s is a product. In that folder, try: seinit test\n", args[0])
			return err
		},
	}
}
