package product

import (
	"embed"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/seinit/seinit/internal/host/image/debian"
)

// The names end in .in, or Go would take the folder for a module of its own.
//
//go:embed all:template
var template embed.FS

// New writes a product into dir, and names it after that folder. If any of its files is there already, it writes none.
func New(dir string) error {
	abs, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	name := regexp.MustCompile(`[^A-Za-z0-9._-]+`).ReplaceAllString(filepath.Base(abs), "-")
	if name = strings.Trim(name, "._-"); !namePattern.MatchString(name) {
		name = "product"
	}
	fill := strings.NewReplacer("@NAME@", name, "@DEBIAN@", debian.Default)
	files := map[string]string{}
	err = fs.WalkDir(template, "template", func(from string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		to := filepath.Join(dir, strings.TrimSuffix(strings.TrimPrefix(from, "template/"), ".in"))
		if _, absent := os.Lstat(to); absent == nil && d.Name() == ".gitignore.in" {
			return nil
		} else if absent == nil {
			return fmt.Errorf("%s exists, and is never overwritten; name another folder", to)
		}
		text, err := template.ReadFile(from)
		files[to] = fill.Replace(string(text))
		return err
	})
	for file, text := range files {
		if err == nil {
			err = os.MkdirAll(filepath.Dir(file), 0o777)
		}
		if err == nil {
			err = os.WriteFile(file, []byte(text), 0o666)
		}
	}
	return err
}
