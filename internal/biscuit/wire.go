package biscuit

import (
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/parley-agents/parley/internal/datalog"
)

// Fields that came after biscuit-go's schema, and so reach us as unknown ones.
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

const maxNesting = 12

type field struct {
	message protoreflect.Name
	number  protowire.Number
}

// leftOut names the fields that we know of and refuse.
var leftOut = map[field]string{
	{"Block", 7}:    "a trusting scope",
	{"Block", 8}:    "a trusting scope",
	{"RuleV2", 4}:   "a trusting scope",
	{"CheckV2", 2}:  "check all or reject if",
	{"TermV2", 8}:   "null",
	{"TermV2", 10}:  "a map",
	{"Op", 4}:       "a closure",
	{"OpUnary", 2}:  "an extern call",
	{"OpBinary", 2}: "an extern call",
}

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
	unaryLeftOut  = map[int]string{3: "type"}
	binaryLeftOut = map[int]string{17: "bitwise and", 18: "bitwise or", 19: "bitwise xor", 27: "get", 29: "try_or"}
)

var errProtobuf = errors.New("the bytes are not a Biscuit")

func unmarshal(data []byte, m proto.Message) error {
	if (proto.UnmarshalOptions{RecursionLimit: maxNesting}).Unmarshal(data, m) != nil {
		return errProtobuf
	}
	return nil
}

func unknown(m proto.Message) []byte { return m.ProtoReflect().GetUnknown() }

func noUnknown(messages ...proto.Message) error {
	for _, m := range messages {
		if data := unknown(m); len(data) > 0 {
			number, _, _ := protowire.ConsumeTag(data)
			name := m.ProtoReflect().Descriptor().Name()
			if feature, ok := leftOut[field{name, number}]; ok {
				return fmt.Errorf("%s is not supported", feature)
			}
			return fmt.Errorf("field %d of %s is not supported", number, name)
		}
	}
	return nil
}

type wireTypes map[protowire.Number]protowire.Type

type value struct {
	number uint64
	bytes  []byte
}

// fields reads a message that may hold each of the allowed fields once.
func fields(data []byte, allowed wireTypes) (map[protowire.Number]value, error) {
	found := map[protowire.Number]value{}
	for len(data) > 0 {
		number, kind, n := protowire.ConsumeTag(data)
		_, repeated := found[number]
		if want, ok := allowed[number]; n < 0 || !ok || kind != want || repeated {
			return nil, fmt.Errorf("field %d is repeated or not supported", number)
		}
		var v value
		if data = data[n:]; kind == protowire.VarintType {
			v.number, n = protowire.ConsumeVarint(data)
		} else {
			v.bytes, n = protowire.ConsumeBytes(data)
		}
		if n < 0 {
			return nil, errProtobuf
		}
		found[number], data = v, data[n:]
	}
	return found, nil
}

func appendField(data []byte, number protowire.Number, content []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(data, number, protowire.BytesType), content)
}
