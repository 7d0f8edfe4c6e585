package toolbox

import (
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/seinit/seinit/internal/format/logwire"
)

// writeTable lines up rows, to the right in the columns that right marks.
func writeTable(w io.Writer, rows [][]string, right []bool) {
	widths := make([]int, len(right))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	for _, row := range rows {
		for i, cell := range row {
			width, end := widths[i], " "
			if i == len(row)-1 {
				end = "\n"
			}
			if !right[i] && end == "\n" {
				width = 0
			} else if !right[i] {
				width = -width
			}
			fmt.Fprintf(w, "%*s%s", width, cell, end)
		}
		if len(row) == 0 {
			fmt.Fprintln(w)
		}
	}
}

// printable escapes what would steer a terminal or forge a line of a listing.
func printable(text string) string {
	return strings.ReplaceAll(string(logwire.AppendEscaped(nil, []byte(text))), "\t", `\t`)
}
