package denials

import (
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/host/image/policybuild"
	"github.com/seinit/seinit/internal/testkit/policytest"
)

func TestANewServiceTakesNoOtherServicesType(t *testing.T) {
	overlay := t.TempDir()
	policytest.WriteTree(t, overlay, map[string]string{
		"sepolicy/a.te": `type phone, domain; type default_android_service, service_manager_type;
			type power_service, service_manager_type; type lamp_service, service_manager_type;`,
		"sepolicy/service_contexts": "power u:object_r:power_service:s0\n",
	})
	s := stock(t, overlay, policybuild.Options{}, nil)
	// lamp_service labels nothing yet.
	for name, typ := range map[string]string{"acme.IPower/default": "power2_service", "acme.ILamp/default": "lamp_service"} {
		log := read(t, logOf("phone default_android_service service_manager find name="+name))
		if got := strings.Join(proposals(Diagnose(log, s)...), "\n"); !strings.Contains(got, name+" "+objectContext(typ)) {
			t.Errorf("%s: want %s in\n%s", name, typ, got)
		}
	}
}
