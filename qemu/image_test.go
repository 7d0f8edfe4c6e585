package qemu

import (
	"os"
	"reflect"
	"testing"

	"github.com/seinit/seinit/internal/host/image"
)

func TestEveryFieldOfImageReachesTheBuilder(t *testing.T) {
	samples := map[reflect.Kind]reflect.Value{
		reflect.String: reflect.ValueOf("x"), reflect.Bool: reflect.ValueOf(true), reflect.Uint64: reflect.ValueOf(uint64(2)),
		reflect.Slice: reflect.ValueOf([]string{"x"}), reflect.Interface: reflect.ValueOf(os.Stderr),
	}
	for field := range reflect.TypeFor[Image]().Fields() {
		if !field.IsExported() {
			continue
		}
		var img Image
		var got, want image.Options
		sample := samples[field.Type.Kind()]
		reflect.ValueOf(&img).Elem().FieldByName(field.Name).Set(sample)
		reflect.ValueOf(&want).Elem().FieldByName(field.Name).Set(sample)
		if img.Fill(&got); !reflect.DeepEqual(got, want) {
			t.Errorf("%s gave %+v", field.Name, got)
		}
		if ImageOf(want).Fill(&got); !reflect.DeepEqual(got, want) {
			t.Errorf("%s came back as %+v", field.Name, got)
		}
	}
}
