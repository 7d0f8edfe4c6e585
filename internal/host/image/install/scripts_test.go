package install

import (
	"fmt"
	"testing"
)

func TestCallsKnowPlainVariables(t *testing.T) {
	const script = `#!/bin/sh
DIR=/usr/bin
version="8.4"
for binary in php phar; do
    update-alternatives \
	--install $DIR/${binary} ${binary} $DIR/$binary$version 84 # update-alternatives
done
update-alternatives --install $DIRECTORY/$1
`
	want := "[[update-alternatives --install /usr/bin/php php /usr/bin/php8.4 84] [update-alternatives --install /usr/bin/phar phar /usr/bin/phar8.4 84] " +
		"[update-alternatives --install $DIRECTORY/$1]]"
	if got := fmt.Sprint(calls(script, "update-alternatives")); got != want {
		t.Errorf("got %s", got)
	}
}
