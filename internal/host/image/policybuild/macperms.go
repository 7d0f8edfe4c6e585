package policybuild

import (
	"encoding/hex"
	"encoding/pem"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"strings"

	"github.com/seinit/seinit/pkg/source"
)

const macPermissions = "mac_permissions.xml"

// joinMacPermissions makes one document of several, and puts the certificate
// that keys.conf names in place of each @TAG.
func joinMacPermissions(files, keyFiles []*file, release bool, problems *source.Problems) []byte {
	tag := regexp.MustCompile(`(?s)<!--.*?-->|signature\s*=\s*["']@[^"']*["']`)
	out := []byte("<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<policy>")
	for _, f := range files {
		start, end, err := policyElement(f.text)
		lineAt := func(offset int) source.Pos {
			return source.Pos{File: f.name, Line: 1 + strings.Count(f.text[:offset], "\n")}
		}
		if err != nil {
			problems.Errorf(lineAt(end), "syntax", "%v", err)
			continue
		}
		done := start
		for _, m := range tag.FindAllStringIndex(f.text[start:end], -1) {
			from, to := start+m[0], start+m[1]
			out = append(out, f.text[done:from]...)
			done = to
			if f.text[from] == '<' {
				continue // a comment, which may be in another encoding than the result
			}
			der, err := certificate(f.text[from+strings.IndexByte(f.text[from:], '@'):to-1], keyFiles, release)
			if err != nil {
				problems.Errorf(lineAt(from), "certificate", "%v", err)
			}
			out = fmt.Appendf(out, `signature="%s"`, hex.EncodeToString(der))
		}
		out = append(out, f.text[done:end]...)
	}
	return append(out, "</policy>\n"...)
}

// policyElement returns where the contents of the root element start and end.
// With an error, end is where the fault is.
func policyElement(text string) (start, end int, err error) {
	// Only offsets are wanted, so bytes of any encoding can pass as letters.
	ascii := []byte(text)
	for i, c := range ascii {
		if c >= 0x80 {
			ascii[i] = 'x'
		}
	}
	d := xml.NewDecoder(strings.NewReader(string(ascii)))
	d.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	for depth := 0; ; {
		end = int(d.InputOffset())
		token, err := d.Token()
		if errors.Is(err, io.EOF) {
			return 0, 0, errors.New("no <policy> element")
		} else if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			return 0, int(d.InputOffset()), errors.New(syntax.Msg)
		} else if err != nil {
			return 0, end, err
		}
		switch t := token.(type) {
		case xml.StartElement:
			if depth++; depth == 1 {
				if start = int(d.InputOffset()); t.Name.Local != "policy" {
					return 0, end, fmt.Errorf("the root element is <%s>, not <policy>", t.Name.Local)
				}
			}
		case xml.EndElement:
			if depth--; depth == 0 {
				return start, end, nil
			}
		}
	}
}

// certificate returns the certificate of a tag. keys.conf has a "[@TAG]" line,
// then "ALL : FILE", or a line for each of USER and USERDEBUG.
func certificate(tag string, keyFiles []*file, release bool) ([]byte, error) {
	variant := "USERDEBUG"
	if release {
		variant = "USER"
	}
	for _, f := range keyFiles {
		inSection := false
		for pos, line := range source.Lines(f.name, f.text) {
			if strings.HasPrefix(line, "[") {
				inSection = strings.EqualFold(line, "["+tag+"]")
				continue
			}
			key, name, _ := strings.Cut(line, ":")
			if key = strings.ToUpper(strings.TrimSpace(key)); !inSection || key != "ALL" && key != variant {
				continue
			}
			text, err := readText(f.from, path.Join(path.Dir(f.rel), strings.TrimSpace(name)))
			if err != nil {
				return nil, fmt.Errorf("%s: %w (the path is relative to keys.conf, and inside %s)", pos, err, f.from.Name)
			}
			if block, _ := pem.Decode([]byte(text)); block != nil && block.Type == "CERTIFICATE" {
				return block.Bytes, nil
			}
			return nil, fmt.Errorf("%s: %s is not a PEM certificate", pos, strings.TrimSpace(name))
		}
	}
	return nil, fmt.Errorf("no keys.conf has a [%s] section with a line ALL or %s", tag, variant)
}
