// Apart from the handler, which is slow to compile, since any change to a source changes this.
extern "C" __attribute__((visibility("default"))) const char* hhjax_source_hash() {
  return HH_SOURCE_HASH;
}
