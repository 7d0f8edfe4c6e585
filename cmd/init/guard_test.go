package main

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// A panic that escapes in PID 1 reboots the machine, so each goroutine starts through package klog or uses its guard.
func TestEveryGoroutineHasAGuard(t *testing.T) {
	var files []string
	for _, dir := range []string{"pid1/*", "pid1/*/*", "linux/child", "linux/modules"} {
		found, _ := filepath.Glob("../../internal/" + dir + "/*.go")
		files = append(files, found...)
	}
	starts, byLogger := regexp.MustCompile(`\.(Go|AfterFunc)$`), regexp.MustCompile(`\b[lL]og\.Go$`)
	checked, set := 0, token.NewFileSet()
	for _, name := range files {
		if strings.HasSuffix(name, "_test.go") {
			continue
		}
		text, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		file, err := parser.ParseFile(set, name, text, 0)
		if err != nil {
			t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			_, isStart := node.(*ast.GoStmt)
			if call, ok := node.(*ast.CallExpr); ok {
				isStart = starts.MatchString(types.ExprString(call.Fun)) && !byLogger.MatchString(types.ExprString(call.Fun))
			}
			if !isStart {
				continue
			}
			checked++
			if from := set.Position(node.Pos()); !strings.Contains(string(text[from.Offset:set.Position(node.End()).Offset]), ".Guard") {
				t.Errorf("%s: use the logger's Go, After or Guarded", from)
			}
		}
	}
	if checked == 0 {
		t.Error("no goroutine was found")
	}
}
