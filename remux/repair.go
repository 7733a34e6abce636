package remux

import "spillway/remux/internal/codec"

// Repair is a kind of fault that was repaired. Its value suits a metric's label.
type Repair string

// The kinds of repair.
const (
	RepairMalformed         Repair = "malformed_message"
	RepairEmpty             Repair = "empty_message"
	RepairMissingConfig     Repair = "missing_config"
	RepairBadConfig         Repair = "bad_config"
	RepairRepeatedConfig    Repair = "repeated_config"
	RepairInBandConfig      Repair = "in_band_config"
	RepairFraming           Repair = "wrong_framing"
	RepairSplitPicture      Repair = "split_picture"
	RepairKeyFlag           Repair = "wrong_key_flag"
	RepairMissingKeyframe   Repair = "missing_keyframe"
	RepairOpenGOP           Repair = "open_gop"
	RepairGradualRefresh    Repair = "gradual_refresh"
	RepairAudioLayout       Repair = "audio_layout"
	RepairTimeJump          Repair = "time_jump"
	RepairTimeOrder         Repair = "time_order"
	RepairTrackOffset       Repair = "track_offset"
	RepairCompositionOffset Repair = "composition_offset"
	RepairAudioGap          Repair = "audio_gap"
	RepairAudioPause        Repair = "audio_pause"
	RepairVideoPause        Repair = "video_pause"
	RepairAudioDrift        Repair = "audio_drift"
	RepairLateTrack         Repair = "late_track"
	RepairLostTrack         Repair = "lost_track"
	RepairTooManyTracks     Repair = "too_many_tracks"
	RepairTooLarge          Repair = "too_large"
	RepairWrongCodec        Repair = "wrong_codec"
	RepairLostPackets       Repair = "lost_packets"
	RepairDamaged           Repair = "damaged_input"
	RepairTableChecksum     Repair = "table_checksum"
	RepairMissingTables     Repair = "missing_tables"
	RepairScrambled         Repair = "scrambled"
)

var advice = map[Repair]string{
	RepairMalformed: "Some messages cannot be read, and are skipped. " +
		"Update the encoder, or try another of its output formats.",
	RepairEmpty: "Some messages or NAL units are empty, and are skipped. " +
		"Viewers lose nothing.",
	RepairMissingConfig: "Frames came before their codec's configuration, and were dropped. " +
		"If this goes on, restart the encoder.",
	RepairBadConfig: "A codec configuration is damaged. " +
		"If viewers get no video or audio, choose a common profile in the encoder.",
	RepairRepeatedConfig: "The encoder repeats its codec configuration, and the repeats are skipped. " +
		"Viewers lose nothing.",
	RepairInBandConfig: "The codec configuration is missing or disagrees with the frames, " +
		"so it is rebuilt from them. Viewers lose nothing.",
	RepairFraming: "Frames come with start codes, ADTS headers or wrong lengths, and are reframed. " +
		"Viewers lose nothing.",
	RepairSplitPicture: "Video frames are split over several messages, and are joined, " +
		"which adds a frame of latency. Turn off sliced output to save it.",
	RepairKeyFlag: "The encoder marks keyframes wrongly, so they are found in the video itself. " +
		"Viewers lose nothing.",
	RepairMissingKeyframe: "Video began without a keyframe, and was dropped until the first one. " +
		"Set the keyframe interval to 2 s.",
	RepairOpenGOP: "The video has open GOPs, which browsers cannot join as they are sent, so they are repaired, " +
		"which may cost a few frames. Set the encoder to closed GOPs (in x264, open-gop=0).",
	RepairGradualRefresh: "The video uses intra refresh in place of keyframes, so Chrome cannot join it. " +
		"Turn intra refresh off, and set the keyframe interval to 2 s.",
	RepairAudioLayout: "The audio spells out its channel layout (a PCE), which browsers cannot read, " +
		"so the standard one is put in its place. Turn that off in the encoder.",
	RepairTimeJump: "Timestamps jumped, and the timeline was closed up. " +
		"If this is frequent, check the encoder's clock and its input.",
	RepairTimeOrder: "Timestamps stand still or step back, and are put in order. " +
		"If motion is uneven, set a constant frame rate.",
	RepairTrackOffset: "Audio and video are on different clocks, and were lined up as they came. " +
		"Check the lip sync and the audio source.",
	RepairCompositionOffset: "Composition times are negative or absurd, and are corrected. " +
		"If motion is uneven, turn off B-frames.",
	RepairAudioGap: "Audio has gaps, which are filled with silence. " +
		"Check the encoder's audio source and its CPU load.",
	RepairAudioPause: "The encoder has sent no audio for a time, so viewers were given silence. " +
		"Unless it is muted, check its audio source.",
	RepairVideoPause: "The encoder has sent no video for a time, so its last frame was repeated. " +
		"That is usual for screen capture.",
	RepairAudioDrift: "Audio runs faster than its timestamps, and is pulled back into sync. " +
		"Encode at the source's sample rate.",
	RepairLateTrack: "A track began late, so players had to start again. " +
		"Start the encoder's sources before it connects.",
	RepairLostTrack: "An audio track sent nothing for 10 s, and was removed until it returns. " +
		"Check the encoder's audio source.",
	RepairTooManyTracks: "There are more than 16 tracks of one kind, and the rest are dropped. " +
		"Send fewer.",
	RepairTooLarge: "A frame is over 15 MiB or a codec configuration over 64 KiB, and was dropped. " +
		"Lower the bitrate.",
	RepairWrongCodec: "Messages name the wrong codec. " +
		"HEVC labelled as H.264 is relabelled, and strays are skipped. Update the encoder.",
	RepairLostPackets: "Packets were lost on the way, so video was skipped up to the next keyframe, or audio is " +
		"missing. Lower the bitrate, or with SRT raise the latency.",
	RepairDamaged: "The input is damaged, so video may be skipped up to the next keyframe, or audio may be missing. " +
		"Check the signal or the file that the encoder is given.",
	RepairTableChecksum: "The tables of the MPEG-TS (PAT or PMT) have a wrong checksum, and are believed because " +
		"they repeat unchanged. Viewers lose nothing.",
	RepairMissingTables: "The MPEG-TS came without its tables (PAT or PMT), so the tracks were found by their " +
		"content, which delays the start by 3 s. If PIDs are filtered, let the tables through.",
	RepairScrambled: "A track is scrambled, and viewers go without it. " +
		"Descramble it before it is sent.",
}

// Advice says what happened, and what an operator can do about it.
func (r Repair) Advice() string { return advice[r] }

// Harmless reports whether viewers get all that they would without the fault.
func (r Repair) Harmless() bool {
	switch r {
	case RepairEmpty, RepairRepeatedConfig, RepairInBandConfig, RepairFraming, RepairKeyFlag, RepairVideoPause,
		RepairTableChecksum:
		return true
	}
	return false
}

var repairOfFault = [...]Repair{
	codec.FaultMalformed:       RepairMalformed,
	codec.FaultEmpty:           RepairEmpty,
	codec.FaultMissingConfig:   RepairMissingConfig,
	codec.FaultBadConfig:       RepairBadConfig,
	codec.FaultRepeatedConfig:  RepairRepeatedConfig,
	codec.FaultInBandConfig:    RepairInBandConfig,
	codec.FaultFraming:         RepairFraming,
	codec.FaultKeyFlag:         RepairKeyFlag,
	codec.FaultMissingKeyframe: RepairMissingKeyframe,
	codec.FaultOpenGOP:         RepairOpenGOP,
	codec.FaultGradualRefresh:  RepairGradualRefresh,
	codec.FaultAudioLayout:     RepairAudioLayout,
}
