package toolbox

import (
	"os"

	"github.com/seinit/seinit/internal/instrument/survey"
)

func init() {
	register(Command{Name: "selinux_survey", Run: selinuxSurvey, Usage: `
List the processes and the doubtfully labelled files, for "seinit audit" to judge.`})
}

func selinuxSurvey(args []string) error {
	if len(args) > 0 {
		return errUsage
	}
	services, err := askInit()
	if err != nil {
		return err
	}
	s, err := survey.Take(services)
	if err != nil {
		return err
	}
	return s.Write(os.Stdout)
}
