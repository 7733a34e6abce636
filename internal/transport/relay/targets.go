package relay

import (
	"slices"

	"spillway/internal/config"
	"spillway/internal/media/stream"
)

// destination is where a target takes one stream.
type destination struct{ server, key string }

func destinationOf(target config.Target, path string) (d destination) {
	d.server, d.key = target.Locate(path)
	return d
}

// targetsOf returns those that the settings have a stream sent to. A destination that several streams of a ladder
// would be sent to is the ladder's, which sends its best rendition. One that only a rendition has is its own.
func targetsOf(settings *config.Config, path string, kind stream.Kind) []config.Target {
	targets := settings.For(path).Push
	if ladder, _, isRendition := settings.Ladder(path); isRendition {
		return slices.DeleteFunc(slices.Clone(targets), func(target config.Target) bool {
			return senders(settings, ladder, destinationOf(target, path)) > 1
		})
	}
	if kind != stream.Ladder {
		return targets
	}
	for _, rendition := range renditionsOf(settings, path) {
		for _, target := range settings.For(rendition).Push {
			to := destinationOf(target, rendition)
			if to == destinationOf(target, path) && senders(settings, path, to) > 1 {
				targets = append(slices.Clip(targets), target)
			}
		}
	}
	return targets
}

// senders counts the streams of a ladder, itself included, whose rules name a destination.
func senders(settings *config.Config, ladder string, to destination) (count int) {
	for _, path := range append(renditionsOf(settings, ladder), ladder) {
		leadsThere := func(t config.Target) bool { return destinationOf(t, path) == to }
		if slices.ContainsFunc(settings.For(path).Push, leadsThere) {
			count++
		}
	}
	return count
}

func renditionsOf(settings *config.Config, ladder string) (paths []string) {
	return slices.DeleteFunc(settings.Renditions(ladder), func(path string) bool {
		of, _, _ := settings.Ladder(path)
		return of != ladder
	})
}
