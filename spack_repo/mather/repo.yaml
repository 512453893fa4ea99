repo:
  namespace: mather
  api: v2.0
