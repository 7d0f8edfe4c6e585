package conformance

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/host/image/android"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/pkg/tree"
)

var (
	androidFlag = flag.String("android", "", "an unpacked `tree` whose init is the judge")
	recordFlag  = flag.Bool("record", false, "with -android, store that init's answers instead of comparing them")
	releaseFlag = flag.String("release", "", "compare with the recorded answers of these `releases`, or of all")
	onlyFlag    = flag.String("scenarios", "", "only the scenarios that match this `regexp`, and one ending")
)

var recordedReleases = []int{9, 10, 11, 12, 13, 15}

func answersFile(release int) string { return fmt.Sprintf("testdata/answers/android-%d.txt", release) }

// scenarios returns those for a release.
func scenarios(t *testing.T, release int) []*Scenario {
	t.Helper()
	all, err := Load("testdata/scenarios", release)
	if err != nil {
		t.Fatal(err)
	}
	return slices.DeleteFunc(all, func(s *Scenario) bool { return !s.For(release) })
}

// chosen applies -scenarios.
func chosen(t *testing.T, release int) []*Scenario {
	only := regexp.MustCompile(*onlyFlag)
	return slices.DeleteFunc(scenarios(t, release), func(s *Scenario) bool { return !only.MatchString(s.Name) && s.Name != "poweroff" })
}

// ask boots an init once for each ending. The first boot has all the other scenarios too.
func ask(t *testing.T, release int, list []*Scenario, firmware fstree.Tree) Answers {
	t.Helper()
	b := Boot{Release: release, Firmware: firmware, Image: guesttest.Options(guesttest.Image(t, "")), Dir: "testdata", Probe: filepath.Join(t.TempDir(), "judge")}
	build := exec.Command("go", "build", "-ldflags=-s", "-o", b.Probe, "../guestprobe/judge")
	build.Env = append(os.Environ(), "GOOS=linux", "GOARCH=arm64", "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	name := filepath.Join(b.Image.LibDir, "logs", fmt.Sprintf("conformance-%d-%s.log", release, map[bool]string{true: "seinit", false: "android"}[firmware == nil]))
	_ = os.MkdirAll(filepath.Dir(name), 0o755) // Create says what is wrong
	console, err := os.Create(name)
	if err != nil {
		t.Fatal(err)
	}
	defer console.Close()
	b.Console = console
	all := Answers{}
	rest := slices.DeleteFunc(slices.Clone(list), func(s *Scenario) bool { return s.Mode == Ending })
	for _, s := range list {
		if s.Mode != Ending {
			continue
		}
		b.Scenarios, rest = append(rest, s), nil
		answers, err := b.Run(t.Context())
		if err != nil {
			t.Fatalf("%v\nThe console is in %s", err, name)
		}
		maps.Copy(all, answers)
	}
	return all
}

func judge(t *testing.T, list []*Scenario, android, ours Answers) {
	t.Helper()
	differences, questions := Compare(list, android, ours)
	listed := 0
	for _, d := range differences {
		if !d.Listed() {
			t.Error(d)
			continue
		}
		listed++
		t.Log(d)
	}
	t.Logf("%d scenarios, %d questions: %d answered alike, %d listed differences, %d unlisted",
		len(list), questions, questions-len(differences), listed, len(differences)-listed)
}

func recorded(t *testing.T, release int, list []*Scenario) Answers {
	t.Helper()
	answers, err := Recorded(answersFile(release), list)
	if err != nil {
		t.Fatal(err)
	}
	return answers
}

// Without -release, this boots the oldest and the newest release once each.
func TestRecorded(t *testing.T) {
	endings := map[int]string{9: "shutdown", 15: "critical"}
	for _, release := range recordedReleases {
		asked := *releaseFlag == "all" || slices.Contains(strings.Split(*releaseFlag, ","), fmt.Sprint(release))
		if !asked && (*releaseFlag != "" || endings[release] == "") {
			continue
		}
		t.Run(fmt.Sprint("android-", release), func(t *testing.T) {
			t.Parallel()
			list := slices.DeleteFunc(chosen(t, release), func(s *Scenario) bool {
				return !asked && s.Mode == Ending && s.Name != endings[release]
			})
			judge(t, list, recorded(t, release, list), ask(t, release, list, nil))
		})
	}
}

func TestAgainstAndroid(t *testing.T) {
	if *androidFlag == "" {
		t.Skip("needs firmware: make conformance ANDROID=DIR")
	}
	root, err := tree.Open(*androidFlag)
	if err != nil {
		t.Fatal(err)
	}
	firmware, err := android.Read(*androidFlag)
	if err != nil {
		t.Fatal(err)
	}
	number, api := 0, release.API(release.Detect(root).Level())
	for n, first := range Levels {
		if first <= api {
			number = max(number, n)
		}
	}
	if number == 0 {
		t.Fatalf("%s has API level %d, and the scenarios need Android 9 or later", *androidFlag, api)
	}
	list := chosen(t, number)
	theirs := ask(t, number, list, firmware)
	if !*recordFlag {
		judge(t, list, theirs, ask(t, number, list, nil))
		return
	}
	all := scenarios(t, number)
	if others := slices.DeleteFunc(slices.Clone(all), func(s *Scenario) bool { return theirs[s.Name] != nil }); len(others) > 0 {
		kept := recorded(t, number, others)
		maps.Copy(kept, theirs)
		theirs = kept
	}
	if err := Record(answersFile(number), all, theirs); err != nil {
		t.Fatal(err)
	}
}

// An exception must be in the manual, and Android must really answer otherwise.
func TestExceptionsAreListed(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/android-differences.md")
	if err != nil {
		t.Fatal(err)
	}
	needed := map[string]bool{}
	for _, release := range recordedReleases {
		list := scenarios(t, release)
		answers := recorded(t, release, list)
		for _, s := range list {
			for _, step := range s.Steps {
				if step.Reason == "" {
					continue
				}
				where := s.Name + ": " + step.Question
				needed[where] = cmp.Or(needed[where], answers[s.Name][step.Question] != step.Ours)
				if !strings.Contains(string(manual), "\n| "+step.Reason) {
					t.Fatalf("%s: no row of docs/android-differences.md begins with %q", where, step.Reason)
				}
			}
		}
	}
	for where, differs := range needed {
		if !differs {
			t.Errorf("%s: every release answers as we do, so the exception should go", where)
		}
	}
}
