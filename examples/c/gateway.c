/* Watch one machine with a step graph, through onnxruntime's C API. See docs/embedding.md.
 *
 *   cc gateway.c -I FOLDER_OF_onnxruntime_c_api.h -L FOLDER_OF_THE_LIBRARY -lonnxruntime -o gateway
 *   ./gateway linear.step.onnx < rows.csv
 *
 * A line of input is the time in seconds since 1970, then a reading for each channel. An empty cell is a
 * missing reading. It prints a line whenever a subject becomes `ok`, `unwatched` or `alarm`.
 */
#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <onnxruntime_c_api.h>

static const OrtApi *ort;
static OrtAllocator *allocator;

static void fail(const char *problem) {
  fprintf(stderr, "%s\n", problem);
  exit(1);
}

static void check(OrtStatus *status) {
  if (status) fail(ort->GetErrorMessage(status));
}

/* The graph's metadata under `key`, which has one name on each line. */
static char **names(OrtModelMetadata *metadata, const char *key, int64_t *count) {
  char *text;
  check(ort->ModelMetadataLookupCustomMetadataMap(metadata, allocator, key, &text));
  if (!text) fail("This is not a step graph. Export it with --format step.");
  char **found = calloc(strlen(text), sizeof *found);
  for (char *name = strtok(text, "\n"); name; name = strtok(NULL, "\n")) found[(*count)++] = name;
  return found;
}

static void *data(OrtValue *tensor) {
  void *found;
  check(ort->GetTensorMutableData(tensor, &found));
  return found;
}

/* A tensor of zeros for the graph's input with this number, for a batch of one. */
static OrtValue *zeros(OrtSession *session, size_t input) {
  OrtTypeInfo *type;
  const OrtTensorTypeAndShapeInfo *info;
  ONNXTensorElementDataType kind;
  size_t rank;
  int64_t shape[2] = {1, 1};
  check(ort->SessionGetInputTypeInfo(session, input, &type));
  check(ort->CastTypeInfoToTensorInfo(type, &info));
  check(ort->GetTensorElementType(info, &kind));
  check(ort->GetDimensionsCount(info, &rank));
  check(ort->GetDimensions(info, shape, rank));
  ort->ReleaseTypeInfo(type);
  if (kind == ONNX_TENSOR_ELEMENT_DATA_TYPE_DOUBLE) fail("This graph takes double, and this example float.");

  OrtValue *tensor;
  shape[0] = 1;
  check(ort->CreateTensorAsOrtValue(allocator, shape, rank, kind, &tensor));
  memset(data(tensor), 0, shape[1] * (rank == 2 ? sizeof(float) : sizeof(int64_t)));
  return tensor;
}

/* Read a line's cells into `sample`, and return its time. */
static int64_t parse(char *line, float *sample, int64_t channels) {
  char *rest;
  int64_t time = strtoll(line, &rest, 10);
  for (int64_t channel = 0; channel < channels; channel++) {
    if (*rest != ',') fail("A line must have a time, and then a number or nothing for each channel.");
    char *cell = rest + 1;
    sample[channel] = strtof(cell, &rest);
    if (rest == cell) sample[channel] = NAN;
  }
  if (rest[strspn(rest, " \r\n")]) fail("A line has more than a time and a number for each channel.");
  return time;
}

int main(int argc, char **argv) {
  if (argc != 2) fail("Usage: gateway GRAPH < rows.csv");
  OrtEnv *env;
  OrtSessionOptions *options;
  OrtSession *session;
  OrtModelMetadata *metadata;
  ort = OrtGetApiBase()->GetApi(ORT_API_VERSION);
  if (!ort) fail("The onnxruntime library is older than its header.");
  check(ort->CreateEnv(ORT_LOGGING_LEVEL_ERROR, "gateway", &env));
  check(ort->DisableTelemetryEvents(env));
  check(ort->GetAllocatorWithDefaultOptions(&allocator));
  check(ort->CreateSessionOptions(&options));
  check(ort->SetIntraOpNumThreads(options, 1));
  check(ort->CreateSession(env, argv[1], options, &session));
  check(ort->SessionGetModelMetadata(session, &metadata));

  int64_t channel_count = 0, subject_count = 0;
  char **channels = names(metadata, "edgets.channels", &channel_count);
  char **subjects = names(metadata, "edgets.subjects", &subject_count);
  fputs("Columns: time", stderr);
  for (int64_t channel = 0; channel < channel_count; channel++) fprintf(stderr, ",%s", channels[channel]);
  fputs("\n", stderr);

  enum { SAMPLE, STATE, TIME }; /* Only a graph with a calendar takes the time. */
  enum { NEXT_STATE, ALARM, WATCHED };
  const char *input_names[] = {"sample", "state", "time"};
  const char *output_names[] = {"next_state", "alarm", "watched"};
  OrtValue *inputs[3];
  size_t input_count;
  check(ort->SessionGetInputCount(session, &input_count));
  for (size_t input = 0; input < input_count; input++) inputs[input] = zeros(session, input);

  enum { IS_UNWATCHED, IS_OK, IN_ALARM };
  const char *words[] = {"unwatched", "ok", "alarm"};
  int *told = calloc(subject_count, sizeof *told);
  char *line = NULL;
  for (size_t room = 0; getline(&line, &room, stdin) > 0;) {
    int64_t time = parse(line, data(inputs[SAMPLE]), channel_count);
    if (input_count > TIME) *(int64_t *)data(inputs[TIME]) = time;
    OrtValue *outputs[3] = {NULL};
    const OrtValue *const *given = (const OrtValue *const *)inputs;
    check(ort->Run(session, NULL, input_names, given, input_count, output_names, 3, outputs));

    const bool *alarm = data(outputs[ALARM]), *watched = data(outputs[WATCHED]);
    for (int64_t subject = 0; subject < subject_count; subject++) {
      int now = alarm[subject] ? IN_ALARM : watched[subject] ? IS_OK : IS_UNWATCHED;
      if (now != told[subject]) printf("%lld,%s,%s\n", (long long)time, words[now], subjects[subject]);
      told[subject] = now;
    }
    fflush(stdout);
    ort->ReleaseValue(outputs[ALARM]);
    ort->ReleaseValue(outputs[WATCHED]);
    ort->ReleaseValue(inputs[STATE]);
    inputs[STATE] = outputs[NEXT_STATE];
  }
  ort->ReleaseSession(session);
  ort->ReleaseEnv(env);
  return 0;
}
