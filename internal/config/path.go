package config

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// Wildcard is what [Route.Segments] has in place of a segment such as {tenant},
// which stands for any one segment of a request's path.
const Wildcard = "{}"

var (
	wildcardForm = regexp.MustCompile(`^\{[\w-]+\}$`)
	// foreignWildcard has the spellings of other routers. Taken literally, such a
	// route would guard nothing.
	foreignWildcard = regexp.MustCompile(`^[:\[]|[{}<>^|]|^\.?\+$`)
)

// checkPath refuses a path that no request could match, since its requests
// would fall to a shorter route.
func checkPath(p string) error {
	if !strings.HasPrefix(p, "/") || path.Clean(p) != p || strings.ContainsAny(p, `*?#%;\`) ||
		strings.Contains(p+"/", " /") || strings.ContainsFunc(p, unicode.IsControl) {
		return fmt.Errorf("%.64q is not a plain path such as /reports, which also covers all below it; to match any one segment, write a name in braces, as in /{tenant}/admin", p)
	}
	for segment := range strings.SplitSeq(p, "/") {
		if foreignWildcard.MatchString(segment) && !wildcardForm.MatchString(segment) {
			return fmt.Errorf("%.64q would be taken literally; to match any one segment, write a name in braces as the whole segment, as in /{tenant}/admin", segment)
		}
	}
	return nil
}

// FoldPath returns a path as a server that ignores case reads it. It converts
// to upper case first, so that a letter such as the long s (ſ) becomes s too.
func FoldPath(p string) string { return strings.ToLower(strings.ToUpper(p)) }

// Segments returns the segments of the route's path. The root has none.
func (r *Route) Segments() []string {
	segments := strings.FieldsFunc(r.Path, func(c rune) bool { return c == '/' })
	for i, segment := range segments {
		if segment[0] == '{' {
			segments[i] = Wildcard
		}
	}
	return segments
}

// HasWildcard reports whether a segment of the route's path stands for any.
func (r *Route) HasWildcard() bool { return strings.Contains(r.Path, "{") }

// Below returns the part of a target that follows the route's path, which covers it.
func (r *Route) Below(target string) string {
	for range strings.Count(strings.TrimSuffix(r.Path, "/"), "/") {
		end := strings.IndexAny(target[1:], "/?")
		if end < 0 {
			return ""
		}
		target = target[1+end:]
	}
	return target
}

// Matched returns the start of a target: the part that [Route.Below] leaves out.
func (r *Route) Matched(target string) string { return strings.TrimSuffix(target, r.Below(target)) }

func (r *Route) folded() string { return FoldPath("/" + strings.Join(r.Segments(), "/")) }

// checkOverlaps refuses two wildcard routes of the same length that can match the same request,
// unless a route has exactly the path that they share. spelling maps each route's folded path to
// its path as written.
func checkOverlaps(routes []Route, spelling map[string]string) error {
	wild := slices.DeleteFunc(slices.Clone(routes), func(r Route) bool { return !r.HasWildcard() })
	patterns := make([][]string, len(wild))
	for i := range wild {
		patterns[i] = strings.Split(wild[i].folded(), "/")
		for j := range i {
			if common := intersect(patterns[j], patterns[i]); common != "" && spelling[common] == "" {
				return fmt.Errorf("%s and %s both cover %s; add a route with that path to say which rule applies",
					wild[j].Path, wild[i].Path, strings.ReplaceAll(common, Wildcard, "{name}"))
			}
		}
	}
	return nil
}

// intersect returns the path that matches just what both patterns do, or "".
func intersect(a, b []string) string {
	if len(a) != len(b) {
		return ""
	}
	common := slices.Clone(a)
	for i, segment := range b {
		if common[i] == Wildcard {
			common[i] = segment
		} else if segment != Wildcard && segment != common[i] {
			return ""
		}
	}
	return strings.Join(common, "/")
}
