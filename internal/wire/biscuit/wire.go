package biscuit

import (
	"errors"
	"fmt"
	"iter"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/parley-agents/parley/internal/wire/datalog"
)

// Fields that came after biscuit-go's schema.
const (
	fieldExternal          = 4 // of SignedBlock
	fieldPayloadVersion    = 5 // of SignedBlock
	fieldExternalSignature = 1 // of ExternalSignature
	fieldExternalKey       = 2 // of ExternalSignature
	fieldArray             = 9 // of Term, laid out as a set is
)

// Versions of a block's content: Biscuit 3.0, 3.2 and 3.3.
const (
	oldestVersion     = 3
	thirdPartyVersion = 5
	newestVersion     = 6
)

// A schema says how a message is laid out, and names the fields that we know of and refuse.
type schema struct {
	name string
	// layout has a letter for each field, from number 1: v for a varint, b for
	// bytes or a message, r for any number of those, and - for a refused field.
	layout  string
	leftOut map[protowire.Number]string
}

var (
	// The first three fields of a SignedBlock are read by biscuit-go.
	signedSchema   = &schema{"SignedBlock", "---bv", nil}
	externalSchema = &schema{"ExternalSignature", "bb", nil}

	blockSchema      = &schema{"Block", "rbvrrr", map[protowire.Number]string{7: "a trusting scope", 8: "a trusting scope"}}
	factSchema       = &schema{"Fact", "b", nil}
	ruleSchema       = &schema{"Rule", "brr", map[protowire.Number]string{4: "a trusting scope"}}
	checkSchema      = &schema{"Check", "r", map[protowire.Number]string{2: "check all or reject if"}}
	predicateSchema  = &schema{"Predicate", "vr", nil}
	termSchema       = &schema{"Term", "vvvvbvb-b", map[protowire.Number]string{8: "null", 10: "a map"}}
	collectionSchema = &schema{"TermSet", "r", nil}
	expressionSchema = &schema{"Expression", "r", nil}
	opSchema         = &schema{"Op", "bbb", map[protowire.Number]string{4: "a closure"}}
	operatorSchema   = &schema{"Operator", "v", map[protowire.Number]string{2: "an extern call"}}
)

// The operators by their numbers on the wire, and the names of those left out.
var (
	unaryOps  = []datalog.Op{datalog.Not, datalog.Parens, datalog.Length}
	binaryOps = []datalog.Op{
		datalog.Less, datalog.Greater, datalog.LessOrEqual, datalog.GreaterOrEqual, datalog.Same,
		datalog.Contains, datalog.StartsWith, datalog.EndsWith, datalog.Matches,
		datalog.Add, datalog.Subtract, datalog.Multiply, datalog.Divide,
		datalog.And, datalog.Or, datalog.Intersection, datalog.Union,
		20: datalog.NotSame, datalog.Equal, datalog.NotEqual,
	}
	unaryLeftOut  = map[uint64]string{3: "type"}
	binaryLeftOut = map[uint64]string{17: "bitwise and", 18: "bitwise or", 19: "bitwise xor", 27: "get", 29: "try_or"}
)

var errProtobuf = errors.New("the bytes are not a Biscuit")

func unmarshal(data []byte, m proto.Message) error {
	if proto.Unmarshal(data, m) != nil {
		return errProtobuf
	}
	return nil
}

func unknown(m proto.Message) []byte { return m.ProtoReflect().GetUnknown() }

func noUnknown(messages ...proto.Message) error {
	for _, m := range messages {
		if data := unknown(m); len(data) > 0 {
			number, _, _ := protowire.ConsumeTag(data)
			return fmt.Errorf("field %d of %s is not supported", number, m.ProtoReflect().Descriptor().Name())
		}
	}
	return nil
}

// A message is protobuf that fits its schema.
type message []byte

// A field that is absent has the number 0.
type field struct {
	number protowire.Number
	kind   protowire.Type
	varint uint64
	bytes  []byte
}

// consume returns the first field and its length, which is negative if it is broken.
func consume(data []byte) (f field, length int) {
	var tag int
	f.number, f.kind, tag = protowire.ConsumeTag(data)
	switch {
	case tag > 0 && f.kind == protowire.VarintType:
		f.varint, length = protowire.ConsumeVarint(data[tag:])
	case tag > 0 && f.kind == protowire.BytesType:
		f.bytes, length = protowire.ConsumeBytes(data[tag:])
	}
	if length <= 0 {
		return f, -1
	}
	return f, tag + length
}

// read refuses a field that is unknown, and one that is repeated where other
// readers would merge the values or take the last.
func (s *schema) read(data []byte) (message, error) {
	var seen uint
	for rest := data; len(rest) > 0; {
		f, n := consume(rest)
		if n < 0 {
			return nil, errProtobuf
		}
		letter := byte('-')
		if int(f.number) <= len(s.layout) {
			letter = s.layout[f.number-1]
		}
		switch {
		case letter == '-' && s.leftOut[f.number] != "":
			return nil, fmt.Errorf("%s is not supported", s.leftOut[f.number])
		case letter == '-':
			return nil, fmt.Errorf("field %d of %s is not supported", f.number, s.name)
		case (letter == 'v') != (f.kind == protowire.VarintType) || letter != 'r' && seen&(1<<f.number) != 0:
			return nil, fmt.Errorf("field %d of %s is repeated or has the wrong type", f.number, s.name)
		}
		rest, seen = rest[n:], seen|1<<f.number
	}
	return data, nil
}

// all yields the fields that have a number.
func (m message) all(number protowire.Number) iter.Seq[field] {
	return func(yield func(field) bool) {
		for rest := m; len(rest) > 0; {
			f, n := consume(rest)
			rest = rest[n:]
			if f.number == number && !yield(f) {
				return
			}
		}
	}
}

func (m message) get(number protowire.Number) field {
	for f := range m.all(number) {
		return f
	}
	return field{}
}

// choice returns the field of a oneof, unless there are none or several.
func (m message) choice() field {
	if f, n := consume(m); n == len(m) {
		return f
	}
	return field{}
}

func appendField(data []byte, number protowire.Number, content []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(data, number, protowire.BytesType), content)
}
