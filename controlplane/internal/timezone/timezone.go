// Package timezone turns the name of a time zone into the table of offsets that a policy carries.
package timezone

import (
	"archive/zip"
	_ "embed" // For the database.
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/spell"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// A table has the changes of these years. They are fixed, so that a policy does not depend on when it is loaded.
const firstYear, lastYear = 1970, 2099

// zoneinfo is Go's copy of the IANA database. time.LoadLocation prefers the host's, even
// with time/tzdata, so replicas on two hosts could compile one file to two policies.
//
//go:generate cp $GOROOT/lib/time/zoneinfo.zip .
//go:embed zoneinfo.zip
var zoneinfo string

var database = sync.OnceValues(func() (*zip.Reader, error) {
	return zip.NewReader(strings.NewReader(zoneinfo), int64(len(zoneinfo)))
})

// Load takes an IANA name in any letter case. It gives nil for UTC and its aliases.
func Load(name string) (*edgev1.Zone, error) {
	files, err := database()
	if err != nil {
		return nil, err
	}
	found := slices.IndexFunc(files.File, func(file *zip.File) bool { return strings.EqualFold(file.Name, name) })
	if found < 0 {
		return nil, fmt.Errorf("a time zone is an IANA name such as Europe/Berlin; %q is not%s", name, suggest(name, files.File))
	}
	name = files.File[found].Name
	rules, err := fs.ReadFile(files, name)
	if err != nil {
		return nil, err
	}
	location, err := time.LoadLocationFromTZData(name, rules)
	if err != nil {
		return nil, err
	}
	if abbreviation, _ := time.Unix(0, 0).In(location).Zone(); abbreviation == "UTC" {
		return nil, nil
	}
	return table(location), nil
}

func table(location *time.Location) *edgev1.Zone {
	at := time.Date(firstYear, time.January, 1, 0, 0, 0, 0, time.UTC).In(location)
	_, offset := at.Zone()
	zone := &edgev1.Zone{Name: location.String(), Offsets: []int32{int32(offset)}}
	for {
		_, end := at.ZoneBounds()
		if end.IsZero() || end.UTC().Year() > lastYear {
			return zone
		}
		// Where a rule gives the changes, Go also ends a zone with each year, and a day early in a leap year.
		if !end.After(at) {
			end = at.Add(24 * time.Hour)
		}
		at = end
		if _, next := at.Zone(); next != offset {
			offset = next
			zone.Changes, zone.Offsets = append(zone.Changes, at.Unix()), append(zone.Offsets, int32(offset))
		}
	}
}

// suggest also knows a city by itself, or under the wrong region. It offers no
// abbreviation, since the one that is spelt most like PST is an hour or more away.
func suggest(name string, files []*zip.File) string {
	name = strings.ReplaceAll(name, " ", "_")
	var known []string
	for _, file := range files {
		if !strings.Contains(file.Name, "/") || strings.HasPrefix(file.Name, "Etc/") {
			continue // Etc/GMT+1 is west of Greenwich, which is seldom what GMT+1 means.
		}
		if strings.EqualFold(path.Base(file.Name), path.Base(name)) {
			return fmt.Sprintf(" (did you mean %q?)", file.Name)
		}
		known = append(known, file.Name)
	}
	return spell.Suggest(name, known)
}
