package config

import (
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"
)

// Size is a number of bytes, written like 500MB or 2GiB.
type Size int64

var sizeUnits = map[string]float64{
	"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30,
	"tib": 1 << 40, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40, // as nginx and Docker have them
}

// UnmarshalText reads a number and a unit.
func (s *Size) UnmarshalText(text []byte) error {
	number := strings.TrimRightFunc(string(text), unicode.IsLetter)
	n, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	unit := sizeUnits[strings.ToLower(string(text[len(number):]))]
	if err != nil || unit == 0 || n < 0 || n*unit > 1<<60 {
		return fmt.Errorf("%q is not a size such as 500MB or 2GiB", text)
	}
	*s = Size(n * unit)
	return nil
}

var daysOrWeeks = regexp.MustCompile(`^(\d{1,5}(?:\.\d+)?)([dw])`)

// ParseDuration knows days and weeks too.
func ParseDuration(text string) (total time.Duration, _ error) {
	rest := strings.ReplaceAll(text, " ", "")
	for m := daysOrWeeks.FindStringSubmatch(rest); m != nil; m = daysOrWeeks.FindStringSubmatch(rest) {
		count, _ := strconv.ParseFloat(m[1], 64) // the pattern allows only a number
		days := min(count*map[string]float64{"d": 1, "w": 7}[m[2]], 50000)
		total, rest = min(total, 50000*24*time.Hour)+time.Duration(days*24*float64(time.Hour)), cmp.Or(rest[len(m[0]):],
			"0")
	}
	short, err := time.ParseDuration(rest)
	if err != nil {
		return 0, fmt.Errorf("%q is not a time such as 500ms, 15s, 2h or 7d", text)
	}
	return total + short, nil
}

var beforeURL = regexp.MustCompile(`[,\s]+[a-z]+://`)

// splitList takes a list in one string. It leaves a URL any commas of its own.
func splitList(text string) (items []string) {
	const separators = ", \t\n"
	if !strings.Contains(text, "://") {
		for item := range strings.SplitSeq(text, ",") {
			items = append(items, strings.TrimSpace(item))
		}
		return items
	}
	start := 0
	for _, at := range beforeURL.FindAllStringIndex(text, -1) {
		if at[0] > 0 {
			items, start = append(items, strings.TrimLeft(text[start:at[0]], separators)), at[0]
		}
	}
	return append(items, strings.TrimSpace(strings.TrimLeft(text[start:], separators)))
}

// Networks is a list of addresses and CIDR ranges.
type Networks []netip.Prefix

// UnmarshalText adds those in a list with commas.
func (n *Networks) UnmarshalText(text []byte) error {
	for item := range strings.FieldsFuncSeq(string(text), func(r rune) bool { return r == ',' || r == ' ' }) {
		prefix, err := netip.ParsePrefix(item)
		if addr, addrErr := netip.ParseAddr(item); addrErr == nil {
			prefix, err = addr.Unmap().Prefix(addr.Unmap().BitLen())
		}
		if err != nil {
			return fmt.Errorf("%q is not an address or a network such as 10.0.0.0/8", item)
		}
		if prefix.Addr().Is4In6() && prefix.Bits() >= 96 { // Contains unmaps, so this would hold no address
			prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
		}
		*n = append(*n, prefix)
	}
	return nil
}

// Contains reports whether any of the networks holds the address.
func (n Networks) Contains(addr netip.Addr) bool {
	return slices.ContainsFunc(n, func(p netip.Prefix) bool { return p.Contains(addr.Unmap().WithZone("")) })
}

// setting is one field of a Config or a Rule.
type setting struct {
	name  string
	tag   reflect.StructTag
	value reflect.Value
}

// fieldsByType saves listing a type's fields again for each rule of a file.
var fieldsByType sync.Map

func settingsOf(pointer any) []setting {
	v := reflect.ValueOf(pointer).Elem()
	known, ok := fieldsByType.Load(v.Type())
	if !ok {
		known = slices.DeleteFunc(reflect.VisibleFields(v.Type()), func(field reflect.StructField) bool {
			return field.Tag.Get("name") == ""
		})
		fieldsByType.Store(v.Type(), known)
	}
	fields := known.([]reflect.StructField)
	settings := make([]setting, len(fields))
	for i, field := range fields {
		settings[i] = setting{field.Tag.Get("name"), field.Tag, v.FieldByIndex(field.Index)}
	}
	return settings
}

func (s setting) isList() bool { return s.value.Kind() == reflect.Slice }

func (s setting) equals(other setting) bool {
	return reflect.DeepEqual(s.value.Interface(), other.value.Interface())
}

// set reads text as the field's type, and so never as YAML would guess it. A list gains an item.
func (s setting) set(text string) (err error) {
	switch field := s.value.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		return field.UnmarshalText([]byte(text))
	case *string:
		*field = text
	case *[]string:
		*field = append(*field, splitList(text)...)
	case *time.Duration:
		*field, err = ParseDuration(text)
		return err
	case *int:
		if *field, err = strconv.Atoi(text); err != nil {
			return fmt.Errorf("%q is not a whole number", text)
		}
	case *bool:
		switch strings.ToLower(text) {
		case "true", "yes", "on":
			*field = true
		case "false", "no", "off":
			*field = false
		default:
			return errors.New("it must be true or false")
		}
	}
	return nil
}

// Default returns the settings that hold when nothing is given.
func Default() *Config {
	c := &Config{}
	for _, s := range settingsOf(c) {
		if text := s.tag.Get("default"); text != "" {
			if err := s.set(text); err != nil {
				panic(err) // the tags are constants
			}
		}
	}
	return c
}

// NeedRestart names the settings that differ but that a reload cannot apply.
func NeedRestart(running, loaded Process) (names []string) {
	before := settingsOf(&running)
	for i, s := range settingsOf(&loaded) {
		if !s.equals(before[i]) {
			names = append(names, s.name)
		}
	}
	return names
}
